// The fast method in one launch. A block takes one trace through shared memory, so the trace is
// read once and its terms are written once. Each value has one owner, so results repeat exactly.

constexpr int THREADS = 512;  // as in fused.py

// Blocks that a multiprocessor should have registers for. Float64 would spill with two.
template <typename T>
constexpr int BLOCKS = sizeof(T) == 4 ? 2 : 1;

// The table `indices` starts with a Chain and its Bands. Their members are sizes, or offsets into
// `indices` (i) and `reals` (r). fused.py writes them in this order.

struct Fourier {
  Index points, n_passes;
  Index i_radices, i_slots;
  Index r_twiddles, r_turns;  // twiddles are (radix − 1, butterfly) for each pass but the last
};

struct End {
  Index history, count, r_matrix;
};

struct Chain {
  Index n_samples, n_terms, n_sums, width, n_bands, grid_room, sums_first;
  Index r_scales, r_first_gain;
  End before, after;
  Fourier grid;
};

// Output o, a grid point or a bin, receives the nodes from begins[o] to before ends[o].
struct Band {
  Index n_samples, n_nodes;
  Index i_begins, i_ends, i_first, i_bins;
  Index r_twists, r_weights;  // weights are (width, node)
  Fourier period;
};

// Points in shared memory. They are permuted within each 128 bytes, so that the strides of the
// passes and of the digit reversal spread over all banks, with no room lost to padding.
template <typename T>
struct Points {
  Complex<T>* data;

  __device__ Complex<T>& operator[](Index i) const {
    constexpr int bits = sizeof(T) == 4 ? 4 : 3;
    return data[i ^ ((i >> bits ^ i >> 2 * bits ^ i >> 3 * bits) & ((1 << bits) - 1))];
  }

  __device__ T& value(Index slot) const { return (&(*this)[slot >> 1].re)[slot & 1]; }
};

// Calls work(i) for this thread's share of `count` items, and waits for the block.
template <typename Work>
LAGUERRE_INLINE void together(Index count, Work work) {
  for (Index i = threadIdx.x; i < count; i += THREADS) work(i);
  __syncthreads();
}

template <int R, bool Inverse, typename T>
LAGUERRE_INLINE void pass(Points<T> data, Index points, Index step, const Complex<T>* twiddles) {
  together(points / R, [&](Index i) {
    const Index j = unsigned(i) % unsigned(step), start = (i - j) * R + j;
    Complex<T> x[R];
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) x[q] = data[start + q * step];
    if (step == 1)
      butterfly<R, Inverse, T>(x);
    else
      twiddled_butterfly<R, Inverse, T>(x, twiddles + j, step);
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) data[start + q * step] = x[q];
  });
}

// One trace, with the tables and the block's shared memory.
template <typename T>
struct Block {
  const Index* indices;
  const T* reals;
  const Chain& chain;
  const Band* bands;
  Points<T> grid, period;

  __device__ Block(const Index* indices, const T* reals, void* shared)
      : indices(indices),
        reals(reals),
        chain(*reinterpret_cast<const Chain*>(indices)),
        bands(reinterpret_cast<const Band*>(&chain + 1)),
        grid{static_cast<Complex<T>*>(shared)},
        period{grid.data + chain.grid_room} {}

  template <typename Value>
  __device__ const Value* table(Index offset) const {
    return reinterpret_cast<const Value*>(reals + offset);
  }

  // The inverse FFT goes from the longest span to the shortest, and the forward one back.
  template <bool Inverse>
  __device__ void passes(const Fourier& fft, Points<T> data) const {
    const Index points = fft.points;
    Index span = Inverse ? points : 1;
    for (Index turn = 0; turn < fft.n_passes; ++turn) {
      const Index radix = indices[fft.i_radices + (Inverse ? turn : fft.n_passes - 1 - turn)];
      const Index step = Inverse ? span / radix : span;
      const Complex<T>* twiddles = table<Complex<T>>(fft.r_twiddles) + (points - step * radix);
      if (radix == 8) pass<8, Inverse>(data, points, step, twiddles);
      if (radix == 5) pass<5, Inverse>(data, points, step, twiddles);
      if (radix == 4) pass<4, Inverse>(data, points, step, twiddles);
      if (radix == 3) pass<3, Inverse>(data, points, step, twiddles);
      if (radix == 2) pass<2, Inverse>(data, points, step, twiddles);
      span = Inverse ? step : span * radix;
    }
  }

  // A real FFT, between a signal in its slots and the bins.
  template <bool Inverse>
  __device__ void real_fft(const Fourier& fft, Points<T> data) const {
    if (!Inverse) passes<false>(fft, data);
    const Index points = fft.points;
    together(points / 2 + 1, [&](Index k) {
      Complex<T> low = data[k], high = data[!Inverse && k == 0 ? 0 : points - k];
      if (Inverse && k == 0) low.im = high.im = 0;
      mix_pair<Inverse>(low, high, table<Complex<T>>(fft.r_turns)[k]);
      data[k] = low;
      data[points - k] = high;
    });
    if (Inverse) passes<true>(fft, data);
  }

  __device__ T predicted(const End& end, const T* known, Index i) const {
    T sum = 0;
    for (Index k = 0; k < end.history; ++k)
      sum += known[k] * reals[end.r_matrix + k * end.count + i];
    return sum;
  }

  // The samples, those predicted after them, zeros, and those predicted before them.
  __device__ void load_period(const Band& band, const T* trace) const {
    const Index n = chain.n_samples, length = 2 * band.period.points;
    const Index lead = length - chain.before.count;
    together(length, [&](Index i) {
      T value = 0;
      if (i < n)
        value = trace[i];
      else if (i < n + chain.after.count)
        value = predicted(chain.after, trace + n - chain.after.history, i - n);
      else if (i >= lead)
        value = predicted(chain.before, trace, i - lead);
      period.value(indices[band.period.i_slots + i]) = value;
    });
  }

  __device__ T folded(const End& end, const Index* slots, Index k) const {
    T sum = 0;
    if (k >= 0 && k < end.history)
      for (Index i = 0; i < end.count; ++i)
        sum += period.value(slots[i]) * reals[end.r_matrix + k * end.count + i];
    return sum;
  }

  // The transpose of load_period. Bands after the first add to the trace.
  __device__ void store_period(const Band& band, T* trace, bool adds) const {
    const Index* slots = indices + band.period.i_slots;
    const Index n = band.n_samples, lead = 2 * band.period.points - chain.before.count;
    together(adds ? n : chain.n_samples, [&](Index i) {
      T value = adds ? trace[i] : 0;
      if (i < n)
        value += period.value(slots[i]) + folded(chain.before, slots + lead, i) +
                 folded(chain.after, slots + n, i - (n - chain.after.history));
      trace[i] = value;
    });
  }

  __device__ void spread(const Band& band) const {
    together(chain.grid.points + 1, [&](Index point) {
      Complex<T> sum = {};
      const Index end = indices[band.i_ends + point];
      for (Index node = indices[band.i_begins + point]; node < end; ++node) {
        const Index tap = point - indices[band.i_first + node];
        const Complex<T> bin = period[indices[band.i_bins + node]];
        sum = sum + scaled(twisted(bin, table<Twist<T>>(band.r_twists)[node]),
                           reals[band.r_weights + tap * band.n_nodes + node]);
      }
      grid[point] = sum;
    });
  }

  // A short period has many nodes for each bin, which several threads then share.
  __device__ void gather(const Band& band) const {
    const Index n_bins = band.period.points + 1, ways = n_bins < THREADS ? THREADS / n_bins : 1;
    together(n_bins * ways, [&](Index i) {
      const Index way = i / n_bins, bin = i - way * n_bins, end = indices[band.i_ends + bin];
      Complex<T> sum = {};
      for (Index node = indices[band.i_begins + bin] + way; node < end; node += ways) {
        const Index first = indices[band.i_first + node];
        Complex<T> value = {};
        for (Index tap = 0; tap < chain.width; ++tap)
          value =
              value + scaled(grid[first + tap], reals[band.r_weights + tap * band.n_nodes + node]);
        sum = sum + twisted(value, table<Twist<T>>(band.r_twists)[node]);
      }
      period[i] = sum;
    });
    if (ways == 1) return;
    together(n_bins, [&](Index bin) {
      for (Index way = 1; way < ways; ++way) period[bin] = period[bin] + period[bin + way * n_bins];
    });
  }

  __device__ T sum_at(Index m) const {
    return rounded_product(grid.value(indices[chain.grid.i_slots + m]), reals[chain.r_scales + m]);
  }

  __device__ void store_terms(T* terms) const {
    for (Index m = threadIdx.x; m < chain.n_terms; m += THREADS)
      terms[m] = chain.n_sums > chain.n_terms ? sum_at(m) - sum_at(m + 1) : sum_at(m);
  }

  // The transpose of store_terms. It returns this thread's share of the terms' sum.
  __device__ double load_terms(const T* terms) const {
    const Index n = chain.n_terms;
    double share = 0;
    together(2 * chain.grid.points, [&](Index m) {
      T value = m < n ? terms[m] : 0;
      if (chain.sums_first && m < n) share += value;
      if (chain.n_sums > n && m > 0 && m <= n) value -= terms[m - 1];
      grid.value(indices[chain.grid.i_slots + m]) =
          m < chain.n_sums ? value * reals[chain.r_scales + m] : 0;
    });
    return share;
  }

  __device__ void store_first_sample(double share, T* trace) const {
    double* shares = reinterpret_cast<double*>(period.data);
    together(THREADS, [&](Index i) { shares[i] = share; });
    for (Index count = THREADS / 8; count; count /= 8)
      together(count, [&](Index i) {
        for (Index part = 1; part < 8; ++part) shares[i] += shares[i + part * count];
      });
    if (threadIdx.x == 0) trace[0] = T(shares[0] * reals[chain.r_first_gain]);
  }
};

template <typename T>
__global__ void __launch_bounds__(THREADS, BLOCKS<T>)
    to_terms(const T* traces, const Index* indices, const T* reals, T* terms) {
  extern __shared__ Complex<double> shared[];
  const Block<T> block(indices, reals, shared);
  const Band& band = block.bands[0];
  block.load_period(band, traces + Row(blockIdx.x) * block.chain.n_samples);
  block.template real_fft<false>(band.period, block.period);
  block.spread(band);
  block.template real_fft<true>(block.chain.grid, block.grid);
  block.store_terms(terms + Row(blockIdx.x) * block.chain.n_terms);
}

template <typename T>
__global__ void __launch_bounds__(THREADS, BLOCKS<T>)
    to_samples(const T* terms, const Index* indices, const T* reals, T* traces) {
  extern __shared__ Complex<double> shared[];
  const Block<T> block(indices, reals, shared);
  T* trace = traces + Row(blockIdx.x) * block.chain.n_samples;
  const double share = block.load_terms(terms + Row(blockIdx.x) * block.chain.n_terms);
  block.template real_fft<false>(block.chain.grid, block.grid);
  for (Index i = 0; i < block.chain.n_bands; ++i) {
    const Band& band = block.bands[i];
    block.gather(band);
    block.template real_fft<true>(band.period, block.period);
    block.store_period(band, trace, i > 0);
  }
  if (block.chain.sums_first) block.store_first_sample(share, trace);
}
