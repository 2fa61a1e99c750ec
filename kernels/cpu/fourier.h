// The in-place real FFT on the CPU: the butterflies in an order that keeps them in cache.

#pragma once

#include "../common/butterflies.h"
#include "lanes.h"

namespace laguerre {
namespace {

constexpr size_t NEAREST_CACHE_BYTES = 24 << 10;

// One pass over `count` points, which hold whole transforms of `span` points.
template <int R, bool Inverse, typename T, typename V>
void pass(Complex<V>* data, size_t count, size_t span, const Complex<T>* twiddles) {
  const size_t step = span / R;
  Complex<V> x[R];
  if (step == 1) {
    for (Complex<V>* at = data; at < data + count; at += R) {
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) x[q] = at[q];
      butterfly<R, Inverse, T>(x);
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) at[q] = x[q];
    }
    return;
  }
  for (Complex<V>* block = data; block < data + count; block += span) {
    for (size_t j = 0; j < step; ++j) {
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) x[q] = block[j + q * step];
      twiddled_butterfly<R, Inverse>(x, twiddles + j * (R - 1), 1);
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) block[j + q * step] = x[q];
    }
  }
}

template <bool Inverse, typename T, typename V>
void pass(size_t radix, Complex<V>* data, size_t count, size_t span, const Complex<T>* twiddles) {
  switch (radix) {
    case 2:
      return pass<2, Inverse>(data, count, span, twiddles);
    case 3:
      return pass<3, Inverse>(data, count, span, twiddles);
    case 4:
      return pass<4, Inverse>(data, count, span, twiddles);
    case 5:
      return pass<5, Inverse>(data, count, span, twiddles);
    default:
      return pass<8, Inverse>(data, count, span, twiddles);
  }
}

// All passes from `span` down. Depth first, until the points fit in the nearest cache.
template <bool Inverse, typename T, typename V>
void passes(Complex<V>* data, size_t count, size_t span, const uint32_t* radices,
            const Complex<T>* twiddles) {
  const size_t radix = *radices, step = span / radix;
  if (Inverse) pass<true>(radix, data, count, span, twiddles);
  if (step > 1) {
    const size_t part = count * sizeof *data > NEAREST_CACHE_BYTES ? step : count;
    for (size_t start = 0; start < count; start += part)
      passes<Inverse>(data + start, part, step, radices + 1, twiddles + step * (radix - 1));
  }
  if (!Inverse) pass<false>(radix, data, count, span, twiddles);
}

// All passes of a single trace. After the longest ones, its independent parts fill the lanes.
template <bool Inverse, typename T>
void passes_of_one(Complex<T>* data, size_t count, size_t span, const uint32_t* radices,
                   const Complex<T>* twiddles, Complex<Vector<T>>* spare) {
  using V = Vector<T>;
  constexpr size_t lanes = LANES<T, V>;
  if (2 * count < lanes * span) {
    const size_t radix = *radices, step = span / radix;
    if (Inverse) pass<true>(radix, data, count, span, twiddles);
    if (step > 1)
      passes_of_one<Inverse>(data, count, step, radices + 1, twiddles + step * (radix - 1), spare);
    if (!Inverse) pass<false>(radix, data, count, span, twiddles);
    return;
  }
  V* values = &spare->re;
  for (size_t start = 0; start < count; start += lanes * span) {
    const size_t left = (count - start) / span, parts = left < lanes ? left : lanes;
    const Rows<T> rows = {&data[start].re, parts, 2 * span, ptrdiff_t(2 * span)};
    const Rows<const T> given = {rows.data, rows.count, rows.length, rows.stride};
    load_columns<V>(given, [=](size_t i, V value) { values[i] = value; });
    passes<Inverse>(spare, span, span, radices, twiddles);
    store_columns<V>(rows, [=](size_t i) { return values[i]; });
  }
}

// For a single trace, `spare` has room for twice the points.
template <bool Inverse, typename T, typename V>
void all_passes(const Fourier<T>& fft, Complex<V>* data, [[maybe_unused]] void* spare) {
  if constexpr (LANES<T, V> == 1)
    passes_of_one<Inverse>(data, fft.points, fft.points, fft.radices, fft.twiddles,
                           static_cast<Complex<Vector<T>>*>(spare));
  else
    passes<Inverse>(data, fft.points, fft.points, fft.radices, fft.twiddles);
}

// From a signal in its slots to twice its spectrum, of which the bins below `top` are wanted.
template <typename T, typename V>
void forward_fft(const Fourier<T>& fft, Complex<V>* data, size_t top, void* spare) {
  const size_t points = fft.points;
  all_passes<false>(fft, data, spare);
  data[points] = data[0];
  for (size_t k = 0; k < top && 2 * k <= points; ++k) {
    Complex<V> low = data[k], high = data[points - k];
    mix_pair<false>(low, high, fft.turns[k]);
    data[k] = low;
    if (points - k < top) data[points - k] = high;
  }
}

// From the bins below `top` to the signal in its slots. The other bins count as zero.
template <typename T, typename V>
void inverse_fft(const Fourier<T>& fft, Complex<V>* data, size_t top, void* spare) {
  const size_t points = fft.points;
  data[0].im = data[points].im = V{};
  for (size_t k = 0; 2 * k <= points; ++k) {
    Complex<V> low = {}, high = {};
    if (k < top) {
      low = data[k];
      if (points - k < top) high = data[points - k];
      mix_pair<true>(low, high, fft.turns[k]);
    }
    data[k] = low;
    data[points - k] = high;
  }
  all_passes<true>(fft, data, spare);
}

}  // namespace
}  // namespace laguerre
