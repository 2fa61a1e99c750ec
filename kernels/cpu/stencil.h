// Between the bins of one FFT and the oversampled grid of another, through a band's nodes.

#pragma once

#include "fourier.h"
#include "lanes.h"

namespace laguerre {
namespace {

template <typename Value>
LAGUERRE_INLINE void clear(Value* values, size_t count) {
  __builtin_memset(static_cast<void*>(values), 0, count * sizeof *values);
}

// Calls work(width), with the usual widths as constants so that their loops unroll.
template <typename T, typename Work>
LAGUERRE_INLINE void with_width(size_t width, Work work) {
  constexpr size_t over_terms = sizeof(T) == 4 ? 9 : 15, over_samples = sizeof(T) == 4 ? 8 : 16;
  if (width == over_terms) return work(std::integral_constant<size_t, over_terms>());
  if (width == over_samples) return work(std::integral_constant<size_t, over_samples>());
  work(width);
}

// Adds a node of a single trace to as many of its points as fill whole vectors, and returns their
// number. The table of weights is padded, so that a whole vector of them can be read.
template <typename T>
LAGUERRE_INLINE size_t add_runs(Complex<T>* points, Complex<T> value, const T* weights,
                                size_t width) {
  using Run = Vector<T>;
  constexpr size_t n = LANES<T, Run>;
  constexpr auto order = std::make_index_sequence<n>();
  const Run values = shuffled<joined<n, 0, false>>(Run{} + value.re, Run{} + value.im, order);
  size_t i = 0;
  for (Run gains, sums; i + n / 2 <= width; i += n / 2) {
    exchange(weights + i, gains), exchange(static_cast<const T*>(&points[i].re), sums);
    sums += values * shuffled<joined<n, 0, false>>(gains, gains, order);
    exchange(&points[i].re, sums);
  }
  return i;
}

// Whether the points of one node fit in the processor's registers, with some to spare.
template <typename V, typename Width>
constexpr bool HOLDS_WINDOW = false;

template <typename V, size_t Width>
constexpr bool HOLDS_WINDOW<V, std::integral_constant<size_t, Width>> =
    sizeof(V) == 64 && Width < 10;

// `add_spread` for the first nodes, for as long as they rise along the grid. Their points stay in
// registers, so that each is written only once. It returns the nodes done, and moves `filled` on.
template <typename T, typename V, typename Width>
LAGUERRE_INLINE size_t spread_rising(const Band<T>& band, Width, const Complex<V>* bins,
                                     Complex<V>* grid, size_t& filled) {
  constexpr size_t width = Width::value;
  size_t node = 0, first = band.n_nodes && band.first[0] < filled ? band.first[0] : filled;
  const auto held = [grid, filled](size_t point) {
    return point < filled ? grid[point] : Complex<V>{};
  };
  Complex<V> window[width];
  LAGUERRE_UNROLL
  for (size_t i = 0; i < width; ++i) window[i] = held(first + i);
  for (; node < band.n_nodes && band.first[node] >= first; ++node) {
    for (; first < band.first[node]; ++first) {
      grid[first] = window[0];
      LAGUERRE_UNROLL
      for (size_t i = 0; i + 1 < width; ++i) window[i] = window[i + 1];
      window[width - 1] = held(first + width);
    }
    const Complex<V> value = twisted(bins[band.bins[node]], band.twists[node]);
    LAGUERRE_UNROLL
    for (size_t i = 0; i < width; ++i)
      window[i] = window[i] + scaled(value, band.weights[node * width + i]);
  }
  if (band.n_nodes == 0) return 0;
  LAGUERRE_UNROLL
  for (size_t i = 0; i < width; ++i) grid[first + i] = window[i];
  filled = first + width > filled ? first + width : filled;
  return node;
}

// Adds a band's nodes to a grid whose first `filled` points hold values, and whose others count as
// zero. It returns how many hold values then.
template <typename T, typename V>
LAGUERRE_STAGE size_t add_spread(const Band<T> band, size_t node_width, const Complex<V>* bins,
                                 Complex<V>* grid, size_t filled) {
  with_width<T>(node_width, [&](auto width) {
    const auto add = [&](size_t node) LAGUERRE_FLAT {
      const Complex<V> value = twisted(bins[band.bins[node]], band.twists[node]);
      const T* weights = band.weights + node * width;
      Complex<V>* points = grid + band.first[node];
      size_t i = 0;
      if constexpr (LANES<T, V> == 1) i = add_runs(points, value, weights, width);
      for (; i < width; ++i) points[i] = points[i] + scaled(value, weights[i]);
    };
    size_t cleared = filled;
    if constexpr (LANES<T, V> == 1) {  // a node's loads would wait for its neighbour's stores
      if (band.top > cleared) clear(grid + cleared, band.top - cleared), cleared = band.top;
      for (size_t turn = 0; turn < 32; ++turn)
        for (size_t node = turn; node < band.n_nodes; node += 32) add(node);
    } else {
      size_t node = 0;
      if constexpr (HOLDS_WINDOW<V, decltype(width)>)
        node = spread_rising(band, width, bins, grid, cleared);
      // Points are cleared just ahead of the nodes, so that each is in cache for both.
      for (; node < band.n_nodes; add(node++))
        for (; cleared < band.first[node] + width; ++cleared) grid[cleared] = Complex<V>{};
    }
    filled = cleared;
  });
  return filled;
}

// Spreads a band's nodes from its bins, and fills the first `n_points` of the grid.
template <typename T, typename V>
LAGUERRE_INLINE void spread(const Band<T>& band, size_t node_width, const Complex<V>* bins,
                            Complex<V>* grid, size_t n_points) {
  const size_t filled = add_spread(band, node_width, bins, grid, 0);
  clear(grid + filled, n_points - filled);
}

// Gathers a band's nodes from the grid, and fills the first `n_bins` bins.
template <typename T, typename V>
LAGUERRE_STAGE void gather(const Band<T> band, size_t node_width, const Complex<V>* grid,
                           Complex<V>* bins, size_t n_bins) {
  with_width<T>(node_width, [=](auto width) {
    size_t cleared = 0;  // just ahead of the nodes, as for a spreading
    for (size_t node = 0; node < band.n_nodes; ++node) {
      const T* weights = band.weights + node * width;
      const Complex<V>* points = grid + band.first[node];
      Complex<V> value = {}, odd = {};  // two sums, to wait half as long
      for (size_t i = 0; i < width; ++i)
        (i % 2 ? odd : value) = (i % 2 ? odd : value) + scaled(points[i], weights[i]);
      value = value + odd;
      value = twisted(value, band.twists[node]);
      const size_t bin = band.bins[node];
      if (bin < cleared) {
        bins[bin] = bins[bin] + value;
      } else {
        if (bin > cleared) clear(bins + cleared, bin - cleared);
        bins[bin] = value, cleared = bin + 1;
      }
    }
    clear(bins + cleared, n_bins - cleared);
  });
}

}  // namespace
}  // namespace laguerre
