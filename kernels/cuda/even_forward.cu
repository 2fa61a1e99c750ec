// The forward pass at even angles, in one launch: FFT of the samples, nodes, and FFT to the terms.

#include "even.cuh"

// The value of a node. Its record holds its WIDTH weights, its factor, and where its even and its
// odd taps start among the values of the samples' FFT. The odd taps read conjugates.
template <typename T>
LAGUERRE_INLINE Complex<T> gathered(const Record<T, WIDTH + 4>& node, const Complex<T>* bins) {
  Complex<T> taps[WIDTH], halves[2];
  LAGUERRE_UNROLL
  for (int tap = 0; tap < WIDTH; ++tap) taps[tap] = bins[int(node[WIDTH + 2 + tap % 2]) + tap / 2];
  LAGUERRE_UNROLL
  for (int tap = 0; tap < WIDTH; ++tap) {
    const Complex<T> share = scaled(taps[tap], node[tap]);
    halves[tap % 2] = tap < 2 ? share : halves[tap % 2] + share;
  }
  const Complex<T> sum = {halves[0].re + halves[1].re, halves[0].im - halves[1].im};
  return times(sum, Complex<T>{node[WIDTH], node[WIDTH + 1]});
}

template <typename T>
__global__ void __launch_bounds__(THREADS, BLOCKS)
    to_terms_even(const T* traces, const Complex<T>* twiddles, const T* sample_scales,
                  const T* scales, const T* before, const T* after, const T* nodes, T* out,
                  double gain) {
  extern __shared__ Complex<double> shared[];
  using C = Complex<T>;
  using Terms = TermFft<T>;
  using Samples = SampleFft<T>;
  constexpr int GHOSTS = WIDTH / 2;  // bins that are repeated past either end, for the taps there
  C *data = reinterpret_cast<C*>(shared), *bins = data + SIDE + GHOSTS;
  const C* sample_twiddles = twiddles + SAMPLE_TWIDDLES_AT;
  const T* trace = traces + Row(blockIdx.x) * N_SAMPLES;
  T* terms = out + Row(blockIdx.x) * N_TERMS;

  // 1. The predicted samples before and after the trace. The highest threads compute them, since
  // the next stage needs those threads last.
  T* predicted = &bins->re;
  for (unsigned i = THREADS - 1 - threadIdx.x; i < BEFORE_COUNT + AFTER_COUNT; i += THREADS) {
    const bool early = i < BEFORE_COUNT;
    const T *known = early ? trace : trace + N_SAMPLES - AFTER_HISTORY,
            *column = early ? before + i : after + (i - BEFORE_COUNT);
    const int count = early ? BEFORE_COUNT : AFTER_COUNT;
    const auto sample = [=](int k) { return known[k]; };
    const auto weight = [=](int k) { return column[k * count]; };
    predicted[i] = early || BEFORE_HISTORY == AFTER_HISTORY ? dot<BEFORE_HISTORY>(sample, weight)
                                                            : dot<AFTER_HISTORY>(sample, weight);
  }

  // 2. The FFT of the scaled samples.
  constexpr int SAMPLE_COUNT = Samples::LAST_COUNT;
  stage<SAMPLE_COUNT, 1>(
      [=](unsigned b) {
        Butterfly<T, Samples> butterfly = {};
        butterfly.each_sample([=](T& part, T& scale, auto first) {
          constexpr int FIRST = decltype(first)::value;
          if (within<FIRST, SAMPLE_COUNT, 0, N_SAMPLES>(b))
            part = trace[FIRST + int(b)], scale = sample_scales[FIRST + int(b)];
        });
        return butterfly;
      },
      [=](unsigned b, Butterfly<T, Samples> butterfly) {
        butterfly.each_sample([=](T& part, T& scale, auto first) {
          constexpr int FIRST = decltype(first)::value;
          const int j = BEFORE_COUNT + FIRST + int(b);
          part *= scale;
          if (within<FIRST, SAMPLE_COUNT, -BEFORE_COUNT, 0>(b)) part = predicted[j];
          if (within<FIRST, SAMPLE_COUNT, N_SAMPLES, N_SAMPLES + AFTER_COUNT>(b))
            part = predicted[j - N_SAMPLES];
        });
        Samples::from_signal(data, b, butterfly.x);
      });
  Samples::template run<false, 1, Samples::LAST>(data, sample_twiddles);
  Samples::template butterflies<0, true, false>(
      data, [=](unsigned b) { return Samples::template twiddles<0>(sample_twiddles, b); },
      [=](unsigned b, auto& x, const auto& pass_twiddles) {
        Samples::template turn<0, false>(x, pass_twiddles);
        each_bin<Samples>([&](int q, auto first) {
          constexpr int K = decltype(first)::value, M = Samples::POINTS;
          C* bin = bins + K + b;
          *bin = x[q];
          if (within<K, Samples::PART, 0, GHOSTS>(b)) bin[M] = x[q];
          if (within<K, Samples::PART, M - GHOSTS, M>(b)) bin[-M] = x[q];
        });
      });

  // 3. The nodes. They wait in registers until all are done, since they take the bins' memory.
  constexpr int ROUNDS = (N_NODES + THREADS - 1) / THREADS;
  const unsigned thread = threadIdx.x % THREADS;
  const auto node_of = [=](int round) {
    return Record<T, WIDTH + 4>::at(nodes, round, thread, THREADS);
  };
  C held[ROUNDS];
  auto node = node_of(0);
  __syncthreads();
  LAGUERRE_UNROLL
  for (int round = 0; round < ROUNDS; ++round) {
    const auto current = node;
    if (round + 1 < ROUNDS) node = node_of(round + 1);
    held[round] = gathered(current, bins);
  }
  __syncthreads();
  LAGUERRE_UNROLL
  for (int round = 0; round < ROUNDS; ++round)
    if (const unsigned angle = round * THREADS + thread; angle < N_NODES) {
      const bool odd = thread % 2;
      data[Terms::place(odd ? MIDDLE - 1 - angle / 2 : MIDDLE + angle / 2)] = {
          held[round].re, odd ? -held[round].im : held[round].im};
    }

  // 4. The FFT over the angles, of which those above the band are zero.
  Terms::template butterflies<0, false>(
      data, [=](unsigned b) { return Terms::template twiddles<0>(twiddles, b); },
      [=](unsigned b, auto& x, const auto& pass_twiddles) {
        each_bin<Terms>([&](int q, auto first) {
          const bool live = within<decltype(first)::value, Terms::PART, BAND_START, BAND_STOP>(b);
          x[q] = live ? data[Terms::template address<0>(b, q)] : C{-T(0), -T(0)};
        });
        Terms::template turn<0, true>(x, pass_twiddles);
      });
  Terms::template run<true, 1, Terms::PASSES - !DIFFERENCED>(data, twiddles);

  // 5. The terms are the scaled sums, or their differences.
  constexpr int M = Terms::POINTS, R = Terms::radix(Terms::LAST), COUNT = Terms::LAST_COUNT;
  stage<COUNT>([=](unsigned b) {
    Butterfly<T, Terms> butterfly = {};  // beside each sum, the next one
    if constexpr (DIFFERENCED) {
      // The last butterfly's successors are those of butterfly 0, one place on. After sum M − 1
      // comes sum M, the negated imaginary part of value 0.
      const bool last = b + 1 == COUNT;
      const C* following = data + (last ? 1 : Terms::signal_address(b + 1));
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) {
        butterfly.x[q] = data[Terms::signal_address(b) + q];
        butterfly.others[q] = last && q == R - 1 ? C{-data->im, 0} : following[q];
      }
    } else {
      Terms::to_signal(data, b, butterfly.x);
    }
    butterfly.each_sum([=](T& sum, T& next, auto first) {
      constexpr int FIRST = decltype(first)::value;
      T term = within<FIRST, COUNT, 0, N_SUMS>(b) ? sum : 0;
      if (DIFFERENCED && within<FIRST + 1, COUNT, 0, N_SUMS>(b)) term -= next;
      const T scale = scale_of<FIRST, COUNT>(b, scales, T(gain));
      if (within<FIRST, COUNT, 0, N_TERMS>(b))
        terms[FIRST + b] = term * (FIRST < M ? scale : -scale);
    });
  });
  for (unsigned m = 2 * M + thread; m < N_TERMS; m += THREADS) terms[m] = 0;
}
