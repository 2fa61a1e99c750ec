// A chain at uneven angles in one launch. A block takes one trace through shared memory, so each
// row is read once and written once. One thread sums each value, so results repeat exactly.
//
// The names in capitals are constants of the plan, which uneven.py puts before this file. In their
// arrays, entry 0 is the grid's and the others are the bands'.

#include "fft.cuh"

// The real FFT of the grid or of a band's period, and its part of the tables.
template <typename T, int I>
struct RealFft : Fft<T, POINTS[I], RADICES[I], PADS[I]> {
  using Base = Fft<T, POINTS[I], RADICES[I], PADS[I]>;
  using C = Complex<T>;
  static constexpr int M = POINTS[I], SLOTS = SLOTS_AT[I], TURNS = TURNS_AT[I],
                       TWIDDLES = TWIDDLES_AT[I];

  // From a signal in its slots to twice its bins, of which those below Top are wanted.
  // The first Repeated bins of each part go in the padding before it too.
  template <int Top, int Repeated = 0>
  static __device__ __forceinline__ void forward(C* data, const C* phasors) {
    Base::template run<false>(data, phasors + TWIDDLES);
    stage<(Top <= M / 2 ? Top : M / 2 + 1), 4>(
        [=](unsigned k) { return phasors[TURNS + k]; },
        [=](unsigned k, C turn) {
          C low = data[Base::place(k)], high = data[Base::place(k ? M - k : 0)];
          mix_pair<false>(low, high, turn);
          const auto put = [=](unsigned bin, C value) {
            data[Base::place(bin)] = value;
            if (Repeated && bin >= Base::PART && bin % Base::PART < Repeated)
              data[Base::place(bin) - Base::PAD] = value;
          };
          put(k, low);
          if (Top > M / 2) put(M - k, high);
        });
  }

  // From the bins to the signal. Bin k is bin(k, load(k)) below Top, and zero from there on.
  template <int Top, int Batch, typename Load, typename Bin>
  static __device__ __forceinline__ void inverse(C* data, const C* phasors, Load load, Bin bin) {
    constexpr int PAIRS = Top <= M / 2 ? Top : M / 2 + 1;
    struct Held {
      C turn;
      decltype(load(0u)) loaded;
    };
    stage<PAIRS, Batch>([=](unsigned k) { return Held{phasors[TURNS + k], load(k)}; },
                        [=](unsigned k, const Held& held) {
                          C low = bin(k, held.loaded), high = {};
                          if (Top > M / 2 && M - k < Top) high = bin(M - k, load(M - k));
                          if (k == 0) low.im = high.im = 0;
                          mix_pair<true>(low, high, held.turn);
                          data[Base::place(k)] = low;
                          data[Base::place(M - k)] = high;
                        });
    LAGUERRE_UNROLL
    for (int first = PAIRS; first <= M - PAIRS; first += THREADS)
      if (first + threadIdx.x <= M - PAIRS) data[Base::place(first + threadIdx.x)] = C{};
    Base::template run<true>(data, phasors + TWIDDLES);
  }
};

template <typename T>
struct Placed {
  T value;
  unsigned slot;
};

// Grid point k is the sum of the nodes from spans[k] to before spans[TOP + k], whose weights are
// (depth, point). Most points have DEPTH nodes or fewer.
// A link is twice the address of the node's bin, plus 1 if that holds its conjugate.
template <typename T>
__global__ void __launch_bounds__(THREADS, 1)
    to_terms(const T* traces, const Slot* slots, const Complex<T>* phasors, const T* scales,
             const T* before, const T* after, const Slot* links, const Complex<T>* factors,
             const Slot* spans, const T* weights, T* out) {
  extern __shared__ Complex<double> shared[];
  using C = Complex<T>;
  using Grid = RealFft<T, 0>;
  using Period = RealFft<T, 1>;
  C *data = reinterpret_cast<C*>(shared), *nodes = data + SIDE;
  T* values = &data->re;

  // 1. The samples, those predicted after them, zeros, and those predicted before them.
  const T* trace = traces + Row(blockIdx.x) * N_SAMPLES;
  constexpr unsigned LEAD = 2 * Period::M - BEFORE_COUNT;
  const Slot* period_slots = slots + Period::SLOTS;
  stage<LEAD - AFTER_COUNT, 8>(
      [=](unsigned i) {
        return Placed<T>{i < N_SAMPLES ? trace[i] : 0,
                         period_slots[i < N_SAMPLES ? i : i + AFTER_COUNT]};
      },
      [=](unsigned, Placed<T> sample) { values[sample.slot] = sample.value; });
  for (unsigned i = threadIdx.x; i < AFTER_COUNT; i += THREADS)
    values[period_slots[N_SAMPLES + i]] =
        dot<AFTER_HISTORY>([=](int k) { return trace[N_SAMPLES - AFTER_HISTORY + k]; },
                           [=](int k) { return after[k * AFTER_COUNT + i]; });
  if (const unsigned i = THREADS - 1 - threadIdx.x; i < BEFORE_COUNT)
    values[period_slots[LEAD + i]] = dot<BEFORE_HISTORY>(
        [=](int k) { return trace[k]; }, [=](int k) { return before[k * BEFORE_COUNT + i]; });

  // 2. Their spectrum, and from it the nodes.
  Period::template forward<Period::M + 1>(data, phasors);
  stage<N_NODES, 4>([=](unsigned i) { return Placed<C>{factors[i], links[i]}; },
                    [=](unsigned i, Placed<C> node) {
                      const C bin = data[node.slot / 2];
                      nodes[i] = times(C{bin.re, node.slot % 2 ? -bin.im : bin.im}, node.value);
                    });

  // 3. The nodes spread over the grid, and its inverse FFT.
  struct Taps {
    unsigned begin, end;
    T weights[DEPTH];
  };
  Grid::template inverse<TOP, sizeof(T) == 4 ? 4 : 1>(
      data, phasors,
      [=](unsigned k) {
        Taps taps = {spans[k], spans[TOP + k], {}};
        LAGUERRE_UNROLL
        for (int d = 0; d < DEPTH; ++d) taps.weights[d] = weights[d * TOP + k];
        return taps;
      },
      [=](unsigned k, const Taps& taps) {
        C sum = {};
        LAGUERRE_UNROLL
        for (int d = 0; d < DEPTH; ++d) sum = sum + scaled(nodes[taps.begin + d], taps.weights[d]);
#pragma unroll 4
        for (unsigned d = DEPTH; taps.begin + d < taps.end; ++d)
          sum = sum + scaled(nodes[taps.begin + d], weights[d * TOP + k]);
        return sum;
      });

  // 4. The scaled sums, or their differences.
  T* terms = out + Row(blockIdx.x) * N_TERMS;
  constexpr int SUMS = 1 + (N_SUMS > N_TERMS);
  struct Sums {
    Placed<T> scale[SUMS];
  };
  stage<N_TERMS, 64 / sizeof(T)>(
      [=](unsigned m) {
        Sums sums;
        LAGUERRE_UNROLL
        for (int i = 0; i < SUMS; ++i) sums.scale[i] = {scales[m + i], slots[m + i]};
        return sums;
      },
      [=](unsigned m, const Sums& sums) {
        const auto sum = [&](int i) {
          return rounded_product(values[sums.scale[i].slot], sums.scale[i].value);
        };
        terms[m] = SUMS > 1 ? sum(0) - sum(SUMS - 1) : sum(0);
      });
}

// A node of a gathering: its weights, its factor, and ±(1 + its first address), with − if mirrored.
template <typename T>
struct Node : Record<T, WIDTH + 3> {
  static __device__ __forceinline__ Node at(const T* table, int depth, unsigned thread,
                                            int threads) {
    return {Record<T, WIDTH + 3>::at(table, depth, thread, threads)};
  }

  __device__ __forceinline__ Complex<T> from(const Complex<T>* grid) const {
    const int link = int((*this)[WIDTH + 2]);
    const Complex<T>* first = grid + unsigned((link < 0 ? -link : link) - 1);
    Complex<T> points[WIDTH];
    LAGUERRE_UNROLL
    for (int tap = 0; tap < WIDTH; ++tap) points[tap] = first[tap];
    Complex<T> sum = {};
    LAGUERRE_UNROLL
    for (int tap = 0; tap < WIDTH; ++tap) sum = sum + scaled(points[tap], (*this)[tap]);
    sum = times(sum, Complex<T>{(*this)[WIDTH], (*this)[WIDTH + 1]});
    return {sum.re, link < 0 ? -sum.im : sum.im};
  }
};

// Band I's samples from the grid. The nodes of each bin are dealt to WAYS tasks, which are sorted
// by their number of nodes. `tasks` gives that number for each task, and then the address of each
// task's sum. A task loads DEPTHS nodes at a time, and HOLDERS[4·I + d] tasks have more than d.
template <int I, typename T>
LAGUERRE_INLINE void band_from_grid(const Complex<T>* grid, Complex<T>* period,
                                    const Complex<T>* phasors, const Slot* tasks, const T* nodes) {
  using C = Complex<T>;
  using Period = RealFft<T, I>;
  constexpr int BINS = Period::M + 1, ways = WAYS[I], start = NODES_AT[I], first_task = TASKS_AT[I];
  constexpr int HELD = DEPTHS[I];
  struct Held {
    Node<T> nodes[HELD];
    unsigned count, address;
  };
  const auto with_nodes = [](unsigned i, auto work) {
    each<HELD>([&](auto d) {
      constexpr unsigned holders = HOLDERS[4 * I + decltype(d)::value];
      if (i < holders) work(d.value);
    });
  };
  C* shares = period + Period::place(BINS);
  stage<ways * BINS, 1>(
      [=](unsigned i) {
        Held held;
        held.count = tasks[first_task + i], held.address = tasks[first_task + ways * BINS + i];
        with_nodes(i,
                   [&](int d) { held.nodes[d] = Node<T>::at(nodes + start, d, i, ways * BINS); });
        return held;
      },
      [=](unsigned i, Held held) {
        C sum = {};
        with_nodes(i, [&](int d) { sum = sum + held.nodes[d].from(grid); });
#pragma unroll 1
        for (unsigned done = HELD; done < held.count; done += HELD) {
          LAGUERRE_UNROLL
          for (int d = 0; d < HELD; ++d)
            held.nodes[d] = Node<T>::at(nodes + start, done + d, i, ways * BINS);
          LAGUERRE_UNROLL
          for (int d = 0; d < HELD; ++d) sum = sum + held.nodes[d].from(grid);
        }
        (ways > 1 ? shares : period)[held.address] = sum;
      });
  constexpr int few = ways > 8 ? 8 : ways;  // any more ways than 8 are a multiple of 8
  if constexpr (ways > few)
    stage<few * BINS>([=](unsigned i) { shares[i] = total<ways / few>(shares + i, few * BINS); });
  Period::template inverse<BINS, 2>(
      period, phasors, [](unsigned) { return 0; },
      [=](unsigned k, int) {
        return ways > 1 ? total<few>(shares + k, BINS) : period[Period::place(k)];
      });
}

// The transpose of the prediction at one end: what the predicted samples add to known sample k.
template <int History, int Count, typename T>
LAGUERRE_INLINE T folded(const T* values, const Slot* slots, const T* matrix, unsigned k) {
  if (k >= History) return 0;
  return dot<Count>([=](int i) { return values[slots[i]]; },
                    [=](int i) { return matrix[k * Count + i]; });
}

// The transpose of to_terms, with any number of bands. If it `skips`, it leaves alone each row that
// has `passed` the shortcut.
template <typename T>
__global__ void __launch_bounds__(THREADS, 1)
    to_samples(const T* series, const Slot* slots, const Complex<T>* phasors, const T* scales,
               const T* before, const T* after, const Slot* tasks, const T* nodes, T* out,
               const Index* passed, Index skips, double first_gain) {
  extern __shared__ Complex<double> shared[];
  using Grid = RealFft<T, 0>;
  Complex<T>*grid = reinterpret_cast<Complex<T>*>(shared), *period = grid + SIDE;
  const T* terms = series + Row(blockIdx.x) * N_TERMS;
  T* trace = out + Row(blockIdx.x) * N_SAMPLES;
  if (skips && passed[blockIdx.x]) return;

  // 1. The scaled terms on the grid, and its FFT. Kahan's sum of them needs no float64.
  struct Term {
    T current, last;
    Placed<T> scale;
  };
  T share = 0, lost = 0;
  stage<2 * Grid::M, 48 / sizeof(T)>(
      [=](unsigned m) {
        const T last = N_SUMS > N_TERMS && m - 1 < N_TERMS ? terms[m - 1] : 0;
        return Term{m < N_TERMS ? terms[m] : 0, last, {m < N_SUMS ? scales[m] : 0, slots[m]}};
      },
      [&](unsigned, const Term& term) {
        (&grid->re)[term.scale.slot] = (term.current - term.last) * term.scale.value;
        const T added = term.current - lost, sum = share + added;
        lost = (sum - share) - added, share = sum;
      });
  Grid::template forward<TOP, Grid::PAD ? WIDTH - 1 : 0>(grid, phasors);

  // 2. Each band's period, added to the samples. A thread keeps to its own samples throughout.
  each<N_BANDS + 1, 1>([&](auto band) {
    constexpr int I = decltype(band)::value, count = SAMPLES[I];
    using Period = RealFft<T, I>;
    band_from_grid<I>(grid, period, phasors, tasks, nodes);
    const Slot* period_slots = slots + Period::SLOTS;
    const T* values = &period->re;
    stage<I == 1 ? N_SAMPLES : count, 4>(
        [=](unsigned i) {
          return Placed<T>{I == 1 ? 0 : trace[i], period_slots[i < count ? i : 0]};
        },
        [=](unsigned i, Placed<T> sample) {
          if (i < count) sample.value += values[sample.slot];
          if (BEFORE_COUNT)
            sample.value += folded<BEFORE_HISTORY, BEFORE_COUNT>(
                values, period_slots + 2 * Period::M - BEFORE_COUNT, before, i);
          if (AFTER_COUNT)
            sample.value += folded<AFTER_HISTORY, AFTER_COUNT>(values, period_slots + count, after,
                                                               i - (count - AFTER_HISTORY));
          trace[i] = sample.value;
        });
  });

  // 3. The first sample, from the sum of the terms.
  if (!SUMS_FIRST) return;
  double* shares = reinterpret_cast<double*>(period);
  stage<THREADS>([=](unsigned i) { shares[i] = double(share) - lost; });
  stage<32>([=](unsigned i) { shares[i] = total<THREADS / 32>(shares + i, 32); });
  stage<1>([=](unsigned) { trace[0] = T(first_gain * total<32>(shares, 1)); });
}
