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
      twiddled_butterfly<R, Inverse, T>(x, twiddles + j, step);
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

// A single trace fills the lanes with neighbouring points, in rising or in falling order.
template <size_t Lanes, size_t Part, bool Falling>
constexpr size_t part_of(size_t i) {
  return 2 * (Falling ? Lanes - 1 - i : i) + Part;
}

template <size_t Lanes, size_t Upper, bool Falling>
constexpr size_t joined(size_t i) {
  const size_t point = Upper * Lanes / 2 + i / 2;
  return (Falling ? Lanes - 1 - point : point) + i % 2 * Lanes;
}

template <bool Falling = false, typename T>
LAGUERRE_INLINE Complex<Vector<T>> load_run(const Complex<T>* points) {
  constexpr size_t n = LANES<T, Vector<T>>;
  Vector<T> low, high;
  exchange(&points->re, low), exchange(&points[n / 2].re, high);
  return {shuffled<part_of<n, 0, Falling>>(low, high, std::make_index_sequence<n>()),
          shuffled<part_of<n, 1, Falling>>(low, high, std::make_index_sequence<n>())};
}

template <bool Falling = false, typename T>
LAGUERRE_INLINE void store_run(Complex<T>* points, Complex<Vector<T>> run) {
  constexpr size_t n = LANES<T, Vector<T>>;
  Vector<T> low = shuffled<joined<n, 0, Falling>>(run.re, run.im, std::make_index_sequence<n>());
  Vector<T> high = shuffled<joined<n, 1, Falling>>(run.re, run.im, std::make_index_sequence<n>());
  exchange(&points->re, low), exchange(&points[n / 2].re, high);
}

// One pass of a single trace, with neighbouring butterflies in the lanes.
template <int R, bool Inverse, typename T>
void pass_of_one(Complex<T>* data, size_t count, size_t span, const Complex<T>* twiddles) {
  constexpr size_t lanes = LANES<T, Vector<T>>;
  const size_t step = span / R;
  if (step < lanes) return pass<R, Inverse>(data, count, span, twiddles);
  for (Complex<T>* block = data; block < data + count; block += span) {
    size_t j = 0;
    for (; j + lanes <= step; j += lanes) {
      Complex<Vector<T>> x[R], turns[R];
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) x[q] = load_run(block + j + q * step);
      LAGUERRE_UNROLL
      for (int q = 1; q < R; ++q) turns[q] = load_run(twiddles + j + (q - 1) * step);
      twiddled_butterfly<R, Inverse, T>(x, turns + 1, 1);
      LAGUERRE_UNROLL
      for (int q = 0; q < R; ++q) store_run(block + j + q * step, x[q]);
    }
    for (; j < step; ++j) {
      Complex<T> x[R];
      for (int q = 0; q < R; ++q) x[q] = block[j + q * step];
      twiddled_butterfly<R, Inverse, T>(x, twiddles + j, step);
      for (int q = 0; q < R; ++q) block[j + q * step] = x[q];
    }
  }
}

// All passes of a single trace. After the longest ones, its independent parts fill the lanes.
template <bool Inverse, typename T>
void passes_of_one(Complex<T>* data, size_t count, size_t span, const uint32_t* radices,
                   const Complex<T>* twiddles, Complex<Vector<T>>* spare) {
  constexpr size_t lanes = LANES<T, Vector<T>>;
  if (count < lanes * span) {
    const size_t radix = *radices, step = span / radix;
    const auto this_pass = [&](auto r) {
      pass_of_one<decltype(r)::value, Inverse>(data, count, span, twiddles);
    };
    if (Inverse) with_radix(radix, this_pass);
    if (step > 1)
      passes_of_one<Inverse>(data, count, step, radices + 1, twiddles + step * (radix - 1), spare);
    if (!Inverse) with_radix(radix, this_pass);
    return;
  }
  const Rows<T> parts = {&data->re, count / span, 2 * span, ptrdiff_t(2 * span)};
  for (size_t part = 0; part < parts.count; part += lanes) {
    const Rows<T> rows = parts.from(part, lanes);
    exchange_columns(Rows<const T>{rows.data, rows.count, rows.length, rows.stride}, 0, 2 * span,
                     &spare->re);
    passes<Inverse>(spare, span, span, radices, twiddles);
    exchange_columns(rows, 0, 2 * span, &spare->re);
  }
}

// The complex FFT. Its "inverse" decimates in frequency, so it ends in digit-reversed order.
template <bool Inverse, typename T, typename V>
void complex_fft(const Fourier<T>& fft, Complex<V>* data, [[maybe_unused]] void* spare) {
  const size_t n = fft.points;
  if constexpr (LANES<T, V> == 1)
    passes_of_one<Inverse>(data, n, n, fft.radices, fft.twiddles,
                           static_cast<Complex<Vector<T>>*>(spare));
  else
    passes<Inverse>(data, n, n, fft.radices, fft.twiddles);
}

// Mixes bins k and points − k in place, for 2·k ≤ points. Bins from `top` on are zero, or not
// wanted.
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

// Mixes all bins of a single trace, with neighbouring bins in the lanes.
template <bool Inverse, typename T>
void mix_one(const Fourier<T>& fft, Complex<T>* data, size_t top) {
  constexpr size_t lanes = LANES<T, Vector<T>>;
  const size_t points = fft.points;
  if (Inverse)
    __builtin_memset(static_cast<void*>(data + top), 0, (points + 1 - top) * sizeof *data);
  mix_bins<Inverse>(fft, data, 0, top);
  size_t k = 1;
  for (; 2 * (k + lanes) <= points; k += lanes) {
    Complex<T>* partners = data + points - k - (lanes - 1);
    auto low = load_run(data + k), high = load_run<true>(partners);
    mix_pair<Inverse>(low, high, load_run(fft.turns + k));
    store_run(data + k, low), store_run<true>(partners, high);
  }
  for (; 2 * k <= points; ++k) mix_bins<Inverse>(fft, data, k, top);
}

// A forward FFT keeps only the bins below `top`, and shows the others to a watcher. This stands for
// no watcher, so that those bins need not be mixed.
struct Unwatched {
  template <typename Value>
  LAGUERRE_FLAT void operator()(Value) {}
};

// The bins that must be mixed.
template <typename Watcher>
constexpr size_t mixed_bins(size_t top, size_t points) {
  return std::is_same_v<Watcher, Unwatched> ? top : points + 1;
}

// The pass of the longest span together with the mixing, which spares a trip through memory.
// Butterflies j and step − j hold each other's partners.
template <int R, bool Inverse, typename T, typename V, typename Watcher>
Watcher mixing_pass(const Fourier<T>& fft, Complex<V>* data, size_t top, Watcher watch) {
  const size_t points = fft.points, step = points / R, mixed = mixed_bins<Watcher>(top, points);
  const auto turn = [&](Complex<V>(&x)[R], size_t j) {
    twiddled_butterfly<R, Inverse, T>(x, fft.twiddles + j, step);
  };
  for (size_t j = 0; 2 * j <= step; ++j) {
    Complex<V> x[R], y[R];
    if (j == 0 || 2 * j == step) {  // this butterfly is its own partner
      for (size_t k = j; Inverse && 2 * k <= points; k += step) mix_bins<true>(fft, data, k, top);
      for (int q = 0; q < R; ++q) x[q] = data[j + q * step];
      turn(x, j);
      for (int q = 0; q < R; ++q) data[j + q * step] = x[q];
      for (size_t k = j; !Inverse && 2 * k <= points; k += step)
        mix_bins<false>(fft, data, k, mixed);
      for (size_t k = j; k < mixed; k += step)
        if (k >= top) watch(data[k]);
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
      Inverse || k < top ? void(data[k] = x[q]) : watch(x[q]);
      Inverse || other < top ? void(data[other] = y[q]) : watch(y[q]);
    }
  }
  return watch;
}

// From a signal in its slots to twice its spectrum, of which the bins below `top` are wanted. Or
// the inverse, from those bins. For a single trace, `spare` has room for twice the points.
template <bool Inverse, typename T, typename V, typename Watcher = Unwatched>
Watcher real_fft(const Fourier<T>& fft, Complex<V>* data, size_t top, void* spare,
                 Watcher watch = {}) {
  const size_t points = fft.points, radix = *fft.radices, step = points / radix;
  if constexpr (LANES<T, V> > 1) {
    if (step > 1) {
      const auto mix = [&](auto r) {
        watch = mixing_pass<decltype(r)::value, Inverse>(fft, data, top, watch);
      };
      if (Inverse) with_radix(radix, mix);
      for (size_t start = 0; start < points; start += step)
        passes<Inverse>(data + start, step, step, fft.radices + 1,
                        fft.twiddles + step * (radix - 1));
      if (!Inverse) with_radix(radix, mix);
      return watch;
    }
  }
  const size_t mixed = mixed_bins<Watcher>(top, points);
  if (!Inverse) complex_fft<false>(fft, data, spare);
  if constexpr (LANES<T, V> == 1)
    mix_one<Inverse>(fft, data, mixed);
  else
    for (size_t k = 0; 2 * k <= points; ++k) mix_bins<Inverse>(fft, data, k, mixed);
  if (Inverse) complex_fft<true>(fft, data, spare);
  for (size_t k = top; k < mixed; ++k) watch(data[k]);
  return watch;
}

}  // namespace
}  // namespace laguerre
