// The transpose of even_forward.cu, in one launch: FFT of the terms, nodes, and FFT to the samples.
//
// With SHORTCUT it is the inverse of band-limited series, which `Shortcut` in base.py defines. It
// then says in `passed` whether each series has passed the check.

#include "even.cuh"

constexpr int HEAD_RUNS = 8;  // into which the head's terms are cut, so that more threads share it
constexpr int PROBERS = 8;    // threads that share the probes of a series

// The largest magnitude among every Step-th term from `first`, of which there are at most Count.
template <int Count, int Step, typename T>
LAGUERRE_INLINE T peak_of(const T* terms, unsigned first) {
  constexpr int BATCH = Count < 1 ? 1 : Count < 32 ? Count : 32;
  T peaks[4] = {};
#pragma unroll 1
  for (int done = 0; done < Count; done += BATCH, first += BATCH * Step) {
    T held[BATCH];
    LAGUERRE_UNROLL
    for (int i = 0; i < BATCH; ++i)
      held[i] = first + i * Step < N_TERMS ? terms[first + i * Step] : 0;
    LAGUERRE_UNROLL
    for (int i = 0; i < BATCH; ++i) peaks[i % 4] = fmax(peaks[i % 4], fabs(held[i]));
  }
  return fmax(fmax(peaks[0], peaks[1]), fmax(peaks[2], peaks[3]));
}

// One thread's share of the sums over a series. Kahan's sum of the terms needs no float64.
template <typename T>
struct Shares {
  T gain;  // one over the series' peak
  T sum = 0, lost = 0;
  Complex<T> energy = {}, energy_above = {};  // each in two parts, to wait half as long

  __device__ __forceinline__ void add_sum(T value) {
    const T added = value - lost, next = sum + added;
    lost = (next - sum) - added, sum = next;
  }

  __device__ __forceinline__ void add_energy(Complex<T> value, Complex<T>& total) const {
    const Complex<T> weighted = scaled(value, gain);
    total = total + Complex<T>{weighted.re * weighted.re, weighted.im * weighted.im};
  }
};

// A task sums one run of the head's terms at one sample. Run r has the tasks from HEAD_TASKS[r] on,
// one for each sample that it reaches.
template <typename T>
LAGUERRE_INLINE void sum_head(const T* terms, const T* table, T* sums) {
  constexpr int BATCH = 128 / sizeof(T);
  static_assert(!SHORTCUT || N_HEAD % (HEAD_RUNS * BATCH) == 0, "a run is whole batches");
  constexpr unsigned N_TASKS = HEAD_TASKS[HEAD_RUNS];
#pragma unroll 1
  for (unsigned task = THREADS - 1 - threadIdx.x; task < N_TASKS; task += THREADS) {
    int run = 0;
    each<HEAD_RUNS, 1>([&](auto r) {
      constexpr unsigned start = HEAD_TASKS[decltype(r)::value];
      run += task >= start;
    });
    T parts[4] = {};
#pragma unroll 1
    for (int first = 0; first < N_HEAD / HEAD_RUNS; first += BATCH) {
      const auto weights = Record<T, BATCH>::at(table, first / BATCH, task, N_TASKS);
      const auto run_terms =
          Record<T, BATCH>::at(terms + run * (N_HEAD / HEAD_RUNS) + first, 0, 0, 1);
      LAGUERRE_UNROLL
      for (int i = 0; i < BATCH; ++i) parts[i % 4] += run_terms[i] * weights[i];
    }
    sums[task] = (parts[0] + parts[1]) + (parts[2] + parts[3]);
  }
}

// The head's share of sample First + b, for a b below Count.
template <int First, int Count, typename T>
LAGUERRE_INLINE T head_sum(unsigned b, const T* sums) {
  T sum = -T(0);
  each<HEAD_RUNS>([&](auto run) {
    constexpr int START = HEAD_TASKS[decltype(run)::value],
                  REACH = HEAD_TASKS[decltype(run)::value + 1] - START;
    if (within<First, Count, 0, REACH>(b)) sum += sums[START + First + int(b)];
  });
  return sum;
}

// The record of this thread's grid point in a round. The point is the sum of DEPTHS[Round]
// successive nodes, and the record gives the first of those nodes, and then their weights.
template <int Round, typename T>
LAGUERRE_INLINE auto point_of(const T* points) {
  constexpr int DEPTH = DEPTHS[Round], START = DEPTHS_AT[Round];
  return Record<T, 1 + DEPTH>::at(points + START, 0, threadIdx.x, THREADS);
}

// Fills the grid's points from round Round on. Each record is loaded a round ahead.
template <int Round, int Count, typename T>
LAGUERRE_INLINE void spread_from(const Record<T, Count>& point, const T* points,
                                 const Complex<T>* nodes, Complex<T>* grid) {
  constexpr bool MORE = (Round + 1) * THREADS < N_POINTS;
  const auto next = point_of<Round + MORE>(points);
  Complex<T> held[Count - 1];
  LAGUERRE_UNROLL
  for (int d = 0; d < Count - 1; ++d) held[d] = nodes[int(point[0]) + d];
  Complex<T> sum = scaled(held[0], point[1]);
  LAGUERRE_UNROLL
  for (int d = 1; d < Count - 1; ++d) sum = sum + scaled(held[d], point[1 + d]);
  if (within<Round * THREADS, THREADS, 0, N_POINTS>(threadIdx.x))
    grid[Round * THREADS + threadIdx.x] = sum;
  if constexpr (MORE) spread_from<Round + 1>(next, points, nodes, grid);
}

// The transpose of the prediction at one end: known[k] += Σ_i matrix[k, i]·predicted[i].
template <int History, int Count, typename T>
LAGUERRE_INLINE void fold_end(const T* predicted, const T* matrix, T* known) {
  if constexpr (Count > 0)
    stage<History>([=](unsigned k) {
      known[k] += dot<Count>([=](int i) { return predicted[i]; },
                             [=](int i) { return matrix[k * Count + i]; });
    });
}

template <typename T>
__global__ void __launch_bounds__(THREADS, BLOCKS)
    to_samples_even(const T* series, const Complex<T>* twiddles, const T* sample_scales,
                    const T* scales, const T* before, const T* after, const Complex<T>* factors,
                    const T* points, const T* head, T* out, Index* passed, double gain,
                    double first_gain, double bound, double last_bound) {
  extern __shared__ Complex<double> shared[];
  using C = Complex<T>;
  using Terms = TermFft<T>;
  using Samples = SampleFft<T>;
  // Memory is used twice: the terms' FFT gives way to the grid, and the nodes to the samples' FFT.
  C *data = reinterpret_cast<C*>(shared), *grid = data, *nodes = data + SIDE, *period = nodes;
  Complex<double>* totals = reinterpret_cast<Complex<double>*>(data + TOTALS_AT);
  T *head_terms = &data[HEAD_AT].re, *head_sums = head_terms + N_HEAD, *predicted = &grid->re;
  const C* sample_twiddles = twiddles + SAMPLE_TWIDDLES_AT;
  const T* terms = series + Row(blockIdx.x) * N_TERMS;
  T* trace = out + Row(blockIdx.x) * N_SAMPLES;
  const unsigned thread = threadIdx.x % THREADS;

  // 1. A series with large last terms fails at once.
  Shares<T> shares;
  if constexpr (SHORTCUT) {
    constexpr int STRIDE = PROBERS * PROBE_STEP;
    T* peaks = &nodes->re;
    if (thread < PROBERS)
      peaks[thread] = peak_of<(N_TERMS + STRIDE - 1) / STRIDE, STRIDE>(terms, thread * PROBE_STEP);
    if (thread == 32) peaks[PROBERS] = peak_of<N_LAST, 1>(terms, N_TERMS - N_LAST);
    __syncthreads();
    T peak = peaks[0];
    LAGUERRE_UNROLL
    for (int i = 1; i < PROBERS; ++i) peak = fmax(peak, peaks[i]);
    if (!(peaks[PROBERS] < T(last_bound) * peak)) {
      if (thread == 0) passed[blockIdx.x] = 0;
      return;
    }
    shares.gain = 1 / peak;
  }

  // 2. The FFT of the scaled sums. Beside each term is its scale, or the term before it.
  constexpr int TERM_COUNT = Terms::LAST_COUNT;
  stage<TERM_COUNT, 1>(
      [=](unsigned b) {
        Butterfly<T, Terms> butterfly = {};
        butterfly.each_sum([=](T& term, T& other, auto first) {
          constexpr int FIRST = decltype(first)::value, LIVE = N_SUMS < N_TERMS ? N_SUMS : N_TERMS;
          if (within<FIRST, TERM_COUNT, 0, LIVE>(b)) term = terms[FIRST + b];
          if (!DIFFERENCED)
            other = scale_of<FIRST, TERM_COUNT>(b, scales, T(gain));
          else if (within<FIRST, TERM_COUNT, 1, N_SUMS>(b))
            other = terms[FIRST + int(b) - 1];
        });
        return butterfly;
      },
      [&](unsigned b, Butterfly<T, Terms> butterfly) {
        LAGUERRE_UNROLL
        for (int q = 0; q < Terms::radix(Terms::LAST); ++q) {
          const C x = butterfly.x[q], other = butterfly.others[q];
          if (SHORTCUT) shares.add_sum(x.re + x.im), shares.add_energy(x, shares.energy);
          butterfly.x[q] = DIFFERENCED ? C{(x.re - other.re) * T(gain), (other.im - x.im) * T(gain)}
                                       : C{x.re * other.re, -x.im * other.im};
        }
        Terms::from_signal(data, b, butterfly.x);
      });
  Terms::template run<false, 1, Terms::LAST>(data, twiddles);

  // 3. The pass at the bins leaves the nodes in the order of their angles, and the energy above the
  // band.
  struct Outer {
    Twiddles<Terms::PARTS, T> twiddles;
    C factors[Terms::PARTS];
  };
  const auto in_band = [](unsigned b, auto first) {
    return within<decltype(first)::value, Terms::PART, BAND_START, BAND_STOP>(b);
  };
  Terms::template butterflies<0, true, false>(
      data,
      [=](unsigned b) {
        Outer outer_tables = {Terms::template twiddles<0>(twiddles, b), {}};
        each_bin<Terms>([&](int q, auto first) {
          if (in_band(b, first))
            outer_tables.factors[q] = factors[first.value - BAND_START + int(b)];
        });
        return outer_tables;
      },
      [&](unsigned b, auto& x, const Outer& outer_tables) {
        Terms::template turn<0, false>(x, outer_tables.twiddles);
        each_bin<Terms>([&](int q, auto first) {
          const int k = first.value + int(b) - MIDDLE;
          const bool odd = within<decltype(first)::value, Terms::PART, 0, MIDDLE>(b);
          if (in_band(b, first))
            nodes[odd ? -1 - 2 * k : 2 * k] =
                times(C{x[q].re, odd ? -x[q].im : x[q].im}, outer_tables.factors[q]);
          else if (SHORTCUT)
            shares.add_energy(x[q], shares.energy_above);
        });
      });

  // 4. The nodes spread over the grid, whose point FIRST_POINT + i stands at i.
  const auto first_point = point_of<0>(points);
  T early_terms[(N_HEAD + THREADS - 1) / THREADS];
  LAGUERRE_UNROLL
  for (int m = 0; m < N_HEAD * SHORTCUT; m += THREADS)
    if (m + thread < N_HEAD) early_terms[m / THREADS] = terms[m + thread];
  __syncthreads();
  spread_from<0>(first_point, points, nodes, grid);
  if constexpr (SHORTCUT) {
    const C excess = shares.energy_above - scaled(shares.energy, T(bound * bound));
    totals[thread] = {double(shares.sum) - shares.lost, excess.re + excess.im};
    LAGUERRE_UNROLL
    for (int m = 0; m < N_HEAD; m += THREADS)
      if (m + thread < N_HEAD) head_terms[m + thread] = early_terms[m / THREADS];
  }

  // 5. The grid's FFT. Bin k gets the even points 2k, and the conjugates of the odd ones −1 − 2k.
  Samples::template butterflies<0, false>(
      period, [=](unsigned b) { return Samples::template twiddles<0>(sample_twiddles, b); },
      [=](unsigned b, auto& x, const auto& pass_twiddles) {
        each_bin<Samples>([&](int q, auto first) {
          x[q] = {-T(0), -T(0)};
          each<2>([&](auto wraps) {
            constexpr int K = decltype(first)::value - decltype(wraps)::value * Samples::POINTS;
            constexpr int LOW = FIRST_POINT / 2, HIGH = LOW + N_POINTS / 2;  // both counts are even
            const int k = K + int(b);
            if (within<K, Samples::PART, LOW, HIGH>(b)) x[q] = x[q] + grid[2 * k - FIRST_POINT];
            if (within<K, Samples::PART, -HIGH, -LOW>(b)) {
              const C odd = grid[-1 - 2 * k - FIRST_POINT];
              x[q] = x[q] + C{odd.re, -odd.im};
            }
          });
        });
        Samples::template turn<0, true>(x, pass_twiddles);
      });
  if constexpr (SHORTCUT) {
    if (thread < 32) totals[thread] = total<THREADS / 32>(totals + thread, 32);
    sum_head(head_terms, head, head_sums);
  }
  Samples::template run<true, 1, Samples::LAST>(period, sample_twiddles);

  // 6. The samples, scaled, and with the head's sums.
  constexpr int SAMPLE_COUNT = Samples::LAST_COUNT;
  stage<SAMPLE_COUNT, 1>(
      [=](unsigned b) {
        Butterfly<T, Samples> butterfly = {};
        butterfly.each_sample([=](T&, T& scale, auto first) {
          constexpr int FIRST = decltype(first)::value;
          if (within<FIRST, SAMPLE_COUNT, 0, N_SAMPLES>(b)) scale = sample_scales[FIRST + int(b)];
        });
        return butterfly;
      },
      [=](unsigned b, Butterfly<T, Samples> butterfly) {
        Samples::to_signal(period, b, butterfly.x);
        butterfly.each_sample([=](T& value, T& scale, auto first) {
          constexpr int FIRST = decltype(first)::value;
          const int j = FIRST + int(b);
          if (within<FIRST, SAMPLE_COUNT, -BEFORE_COUNT, 0>(b)) predicted[BEFORE_COUNT + j] = value;
          if (within<FIRST, SAMPLE_COUNT, N_SAMPLES, N_SAMPLES + AFTER_COUNT>(b))
            predicted[BEFORE_COUNT + j - N_SAMPLES] = value;
          if (within<FIRST, SAMPLE_COUNT, SHORTCUT, N_SAMPLES>(b))
            trace[j] = value * scale + head_sum<FIRST, SAMPLE_COUNT>(b, head_sums);
        });
      });
  if (SHORTCUT && thread == THREADS - 1) {
    const Complex<double> sums = total<32>(totals, 1);
    trace[0] = T(first_gain * sums.re);
    passed[blockIdx.x] = sums.im <= 0 && sums.im - sums.im == 0;  // an overflow fails
  }
  fold_end<BEFORE_HISTORY, BEFORE_COUNT>(predicted, before, trace);
  fold_end<AFTER_HISTORY, AFTER_COUNT>(predicted + BEFORE_COUNT, after,
                                       trace + N_SAMPLES - AFTER_HISTORY);
}
