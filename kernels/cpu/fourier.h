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

// Calls work(radix), with the radix as a constant.
template <typename Work>
LAGUERRE_INLINE void with_radix(size_t radix, Work work) {
  switch (radix) {
    case 2:
      return work(std::integral_constant<int, 2>());
    case 3:
      return work(std::integral_constant<int, 3>());
    case 4:
      return work(std::integral_constant<int, 4>());
    case 5:
      return work(std::integral_constant<int, 5>());
    default:
      return work(std::integral_constant<int, 8>());
  }
}

template <bool Inverse, typename T, typename V>
void pass(size_t radix, Complex<V>* data, size_t count, size_t span, const Complex<T>* twiddles) {
  with_radix(radix,
             [&](auto r) { pass<decltype(r)::value, Inverse>(data, count, span, twiddles); });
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

// Bins k and points − k in place, for 2·k ≤ points. Bins from `top` on are zero, or not wanted.
template <bool Inverse, typename T, typename V>
LAGUERRE_INLINE void mix_bins(const Fourier<T>& fft, Complex<V>* data, size_t k, size_t top) {
  const size_t other = fft.points - k;
  Complex<V> low = {}, high = {};
  if (k < top) {
    low = data[k];
    if (!Inverse || other < top) high = data[Inverse || k ? other : 0];
    if (Inverse && k == 0) low.im = high.im = V{};
    mix_pair<Inverse>(low, high, fft.turns[k]);
  }
  data[k] = low;
  data[other] = high;
}

// The pass of the longest span together with the mixing, which spares a trip through memory.
// Butterflies j and step − j hold each other's partners.
template <int R, bool Inverse, typename T, typename V>
void mixing_pass(const Fourier<T>& fft, Complex<V>* data, size_t top) {
  const size_t points = fft.points, step = points / R;
  const auto turn = [&](Complex<V>(&x)[R], size_t j) {
    twiddled_butterfly<R, Inverse>(x, fft.twiddles + j * (R - 1), 1);
  };
  for (size_t j = 0; 2 * j <= step; ++j) {
    Complex<V> x[R], y[R];
    if (j == 0 || 2 * j == step) {  // it holds its own
      for (size_t k = j; Inverse && 2 * k <= points; k += step) mix_bins<true>(fft, data, k, top);
      for (int q = 0; q < R; ++q) x[q] = data[j + q * step];
      turn(x, j);
      for (int q = 0; q < R; ++q) data[j + q * step] = x[q];
      for (size_t k = j; !Inverse && 2 * k <= points; k += step) mix_bins<false>(fft, data, k, top);
      continue;
    }
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) {
      const size_t k = j + q * step, other = step - j + q * step;
      x[q] = Inverse && k >= top ? Complex<V>{} : data[k];
      y[q] = Inverse && other >= top ? Complex<V>{} : data[other];
    }
    if (!Inverse) turn(x, j), turn(y, step - j);
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) {
      if (2 * q < R)
        mix_pair<Inverse>(x[q], y[R - 1 - q], fft.turns[j + q * step]);
      else
        mix_pair<Inverse>(y[R - 1 - q], x[q], fft.turns[points - j - q * step]);
    }
    if (Inverse) turn(x, j), turn(y, step - j);
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) {
      const size_t k = j + q * step, other = step - j + q * step;
      if (Inverse || k < top) data[k] = x[q];
      if (Inverse || other < top) data[other] = y[q];
    }
  }
}

// From a signal in its slots to twice its spectrum, of which the bins below `top` are wanted. Or
// the inverse, from those bins. For a single trace, `spare` has room for twice the points.
template <bool Inverse, typename T, typename V>
void real_fft(const Fourier<T>& fft, Complex<V>* data, size_t top, [[maybe_unused]] void* spare) {
  const size_t points = fft.points, radix = *fft.radices, step = points / radix;
  const auto mix = [&] {
    if (step > 1)
      return with_radix(radix,
                        [&](auto r) { mixing_pass<decltype(r)::value, Inverse>(fft, data, top); });
    if (!Inverse) pass<false>(radix, data, points, points, fft.twiddles);
    for (size_t k = 0; 2 * k <= points; ++k) mix_bins<Inverse>(fft, data, k, top);
    if (Inverse) pass<true>(radix, data, points, points, fft.twiddles);
  };
  if (Inverse) mix();
  if (step > 1) {
    const Complex<T>* twiddles = fft.twiddles + step * (radix - 1);
    if constexpr (LANES<T, V> == 1) {
      passes_of_one<Inverse>(data, points, step, fft.radices + 1, twiddles,
                             static_cast<Complex<Vector<T>>*>(spare));
    } else {
      for (size_t start = 0; start < points; start += step)
        passes<Inverse>(data + start, step, step, fft.radices + 1, twiddles);
    }
  }
  if (!Inverse) mix();
}

}  // namespace
}  // namespace laguerre
