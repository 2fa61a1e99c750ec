// What the two kernels at even angles share. A block takes one trace through shared memory.
//
// Both of their real FFTs are staggered: bin l of a signal x of 2·M values lies at l + ½. Its even
// bins are then one complex FFT of the M values x[m] − i·x[m + M], at the frequencies k + ¼. Its
// odd bins are their conjugates, in falling order. So no pass has to separate two real spectra, and
// the outermost passes read and write global memory directly. Only terms that are differences go
// through shared memory once more, as they need their neighbours.
//
// The names in capitals are constants of the plan, which even.py puts before each kernel.

#include "fft.cuh"

template <typename T>
using TermFft = Fft<T, POINTS[0], RADICES[0], PADS[0], true>;

template <typename T>
using SampleFft = Fft<T, POINTS[1], RADICES[1], PADS[1], true>;

// The angles stand round the middle of the terms' FFT, which gives term m the sign (−1)^m. Angle 2k
// is at MIDDLE + k, and the conjugate of angle 2k + 1 at MIDDLE − 1 − k.
constexpr int MIDDLE = POINTS[0] / 2;
constexpr int BAND_START = MIDDLE - N_NODES / 2, BAND_STOP = BAND_START + N_NODES;

// Whether Low ≤ First + i < High, for an i below Count. Where all such i agree, it is a constant.
template <int First, int Count, int Low, int High>
LAGUERRE_INLINE bool within(unsigned i) {
  if constexpr (First + Count <= Low || First >= High || Low >= High) return false;
  return (First >= Low || int(i) >= Low - First) &&
         (First + Count <= High || int(i) < High - First);
}

// Calls work(q, k) for each point q of a butterfly in the pass at the bins. In butterfly b, that
// point is bin b + k. SomeFft is the FFT, here and below: TermFft or SampleFft.
template <typename SomeFft, typename Work>
LAGUERRE_INLINE void each_bin(Work work) {
  each<SomeFft::PARTS>(
      [&](auto q) { work(q.value, Constant<decltype(q)::value * SomeFft::PART>()); });
}

// A butterfly of the pass at the signal. Each real or imaginary part of its values `x` has a second
// number in `others`, such as its scale, and the two are loaded together.
template <typename T, typename SomeFft>
struct Butterfly {
  static constexpr int R = SomeFft::radix(SomeFft::LAST);
  Complex<T> x[R], others[R];

  // Calls work(part, other, m). In the butterfly that holds value b, that part belongs to sum b +
  // m. Value m holds sum m, and sum m + M negated.
  template <typename Work>
  __device__ __forceinline__ void each_sum(Work work) {
    each_part<0, SomeFft::POINTS>(work);
  }

  // Calls work(part, other, j), where that part belongs to sample b + j. Value m holds the samples
  // m + LEAD and m + LEAD − M.
  template <typename Work>
  __device__ __forceinline__ void each_sample(Work work) {
    each_part<LEAD, LEAD - SomeFft::POINTS>(work);
  }

  template <int Real, int Imaginary, int Q = 0, typename Work>
  __device__ __forceinline__ void each_part(Work work) {
    work(x[Q].re, others[Q].re, Constant<Real + Q * SomeFft::LAST_COUNT>());
    work(x[Q].im, others[Q].im, Constant<Imaginary + Q * SomeFft::LAST_COUNT>());
    if constexpr (Q + 1 < R) each_part<Real, Imaginary, Q + 1>(work);
  }
};

// The factor of sum First + b, for a b below Count. Most sums share one gain, and need no table.
template <int First, int Count, typename T>
LAGUERRE_INLINE T scale_of(unsigned b, const T* scales, T gain) {
  return within<First, Count, 0, N_SCALED>(b) ? scales[First + b] : gain;
}
