// What the binding hands to the kernels. It has checked every size and index.

#pragma once

#include <cstddef>
#include <cstdint>

#include "../common/complex.h"

namespace laguerre {

constexpr size_t SLOTS_AHEAD = 32;  // spare entries after the slots, for fetching ahead

// A real FFT of length 2·points.
template <typename T>
struct Fourier {
  size_t points, n_passes;
  const uint32_t* radices;     // from the longest span to the shortest
  const Complex<T>* twiddles;  // (butterfly, radix − 1) for each pass but the last
  const Complex<T>* turns;     // points/2 + 1 of them, for mix_pair
  const uint32_t* slots;       // where each real value of the signal stands
};

// One period of the traces, and the nodes that link its bins to `width` grid points each.
template <typename T>
struct Band {
  Fourier<T> period;
  size_t n_samples, n_nodes;
  const uint32_t *first, *bins;
  const Twist<T>* twists;
  const T* weights;  // (node, width)
};

// Predicted samples past one end: the nearest `history` samples times a matrix.
template <typename T>
struct End {
  size_t history, count;
  const T* matrix;  // (history, count)
};

// All stages between samples and terms.
template <typename T>
struct Chain {
  size_t n_samples, n_terms;
  size_t n_sums;  // n_terms, or one more if the terms are differences of sums
  const T* scales;
  Fourier<T> grid;
  size_t width, top;  // no node touches a grid point from `top` on
  const Band<T>* bands;
  size_t n_bands, longest;  // the most points in a band's period
  End<T> before, after;
  bool sums_first;  // whether the first sample is first_gain·Σ terms
  double first_gain;
};

// Rows whose own values are adjacent. The stride counts values, and may be negative.
template <typename T>
struct Rows {
  T* data;
  size_t count, length;
  ptrdiff_t stride;
  T* operator[](size_t row) const { return data + ptrdiff_t(row) * stride; }
};

template <typename T>
struct Kernels {
  // `wide` puts one trace in each lane. Otherwise traces go one by one, in less scratch memory.
  using Map = void (*)(const Chain<T>&, Rows<const T>, Rows<T>, void* scratch, bool wide);
  size_t lanes;
  Map to_terms, to_samples;
  void (*peaks)(Rows<const T>, T* out);
};

struct InstructionSet {
  Kernels<float> in_float;
  Kernels<double> in_double;
  void (*decode)(Rows<const uint8_t>, Rows<float>, bool ibm, bool swap);
  void (*encode)(Rows<const float>, Rows<uint8_t>, bool ibm, bool swap);
};

// Room for a single trace to spread over the lanes.
template <typename T>
static inline size_t spare_points(const Chain<T>& chain, size_t lanes) {
  return lanes > 1 ? 0
                   : 2 * (chain.grid.points > chain.longest ? chain.grid.points : chain.longest);
}

// Scratch memory in values: that room, and for each lane the grid, a period and the samples.
template <typename T>
static inline size_t scratch_values(const Chain<T>& chain, size_t lanes) {
  const size_t points = spare_points(chain, lanes) + chain.grid.points + chain.longest + 2;
  return lanes * (2 * points + chain.n_samples);
}

extern const InstructionSet baseline, avx2, avx512;

}  // namespace laguerre
