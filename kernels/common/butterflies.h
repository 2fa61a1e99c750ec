// The butterflies of an in-place real FFT, for the CPU and the GPU.
//
// A real FFT of length 2·M is a complex one of M points, whose pairs of bins are then mixed. The
// inverse decimates in frequency and the forward FFT in time. So a spectrum is always in natural
// order and a signal in digit-reversed order, and no pass reorders anything.

#pragma once

#include "complex.h"

// a ± i·b for the inverse FFT, and a ∓ i·b for the forward one.
template <bool Inverse, typename V>
LAGUERRE_INLINE void cross(Complex<V> a, Complex<V> b, Complex<V>& first, Complex<V>& second) {
  const Complex<V> plus = {a.re - b.im, a.im + b.re}, minus = {a.re + b.im, a.im - b.re};
  first = Inverse ? plus : minus;
  second = Inverse ? minus : plus;
}

// The discrete Fourier transform of R = 2, 3, 4, 5 or 8 values, in place.
template <int R, bool Inverse, typename T, typename V>
LAGUERRE_INLINE void butterfly(Complex<V> (&x)[R]) {
  using C = Complex<V>;
  if constexpr (R == 2) {
    const C difference = x[0] - x[1];
    x[0] = x[0] + x[1];
    x[1] = difference;
  } else if constexpr (R == 3) {
    const C sum = x[1] + x[2], sine = scaled(x[1] - x[2], T(0.86602540378443864676));
    cross<Inverse>(x[0] - scaled(sum, T(0.5)), sine, x[1], x[2]);
    x[0] = x[0] + sum;
  } else if constexpr (R == 4) {
    const C even = x[0] + x[2], odd = x[1] + x[3];
    cross<Inverse>(x[0] - x[2], x[1] - x[3], x[1], x[3]);
    x[0] = even + odd;
    x[2] = even - odd;
  } else if constexpr (R == 5) {
    const T cos1 = T(0.30901699437494742410), cos2 = T(-0.80901699437494742410);
    const T sin1 = T(0.95105651629515357212), sin2 = T(0.58778525229247312917);
    const C sum1 = x[1] + x[4], sum2 = x[2] + x[3], gap1 = x[1] - x[4], gap2 = x[2] - x[3];
    cross<Inverse>(x[0] + scaled(sum1, cos1) + scaled(sum2, cos2),
                   scaled(gap1, sin1) + scaled(gap2, sin2), x[1], x[4]);
    cross<Inverse>(x[0] + scaled(sum1, cos2) + scaled(sum2, cos1),
                   scaled(gap1, sin2) - scaled(gap2, sin1), x[2], x[3]);
    x[0] = x[0] + sum1 + sum2;
  } else {
    static_assert(R == 8, "there is no such butterfly");
    C even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly<4, Inverse, T>(even);
    butterfly<4, Inverse, T>(odd);
    // The eighth roots of unity are (1 ± i)/√2, up to their sign.
    const T root = T(0.70710678118654752440);
    C first, third, unused;
    cross<Inverse>(odd[1], odd[1], first, unused);
    cross<Inverse>(odd[3], odd[3], unused, third);
    x[0] = even[0] + odd[0];
    x[4] = even[0] - odd[0];
    x[1] = even[1] + scaled(first, root);
    x[5] = even[1] - scaled(first, root);
    cross<Inverse>(even[2], odd[2], x[2], x[6]);
    x[3] = even[3] - scaled(third, root);
    x[7] = even[3] + scaled(third, root);
  }
}

// One butterfly of a pass. Value q has the twiddle at (q − 1)·stride, stored for the inverse FFT.
template <int R, bool Inverse, typename T, typename V, typename W, typename Size>
LAGUERRE_INLINE void twiddled_butterfly(Complex<V> (&x)[R], const Complex<W>* twiddles,
                                        Size stride) {
  if (Inverse) butterfly<R, true, T>(x);
  LAGUERRE_UNROLL
  for (int q = 1; q < R; ++q) x[q] = times<!Inverse>(x[q], twiddles[(q - 1) * stride]);
  if (!Inverse) butterfly<R, false, T>(x);
}

// Bins k and M − k, from the real FFT's to the complex one's or back; turn is i·exp(iπk/M).
// The forward direction leaves twice the real FFT, for which the tables allow.
template <bool Inverse, typename T, typename V>
LAGUERRE_INLINE void mix_pair(Complex<V>& low, Complex<V>& high, Complex<T> turn) {
  const Complex<V> sum = {low.re + high.re, low.im - high.im};
  const Complex<V> gap = times<!Inverse>(Complex<V>{low.re - high.re, low.im + high.im}, turn);
  low = sum + gap;
  high = {sum.re - gap.re, gap.im - sum.im};
}
