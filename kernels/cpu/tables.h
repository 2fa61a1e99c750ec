// The tables and rows that the binding hands to the kernels, with every size and index checked.

#pragma once

#include <cstddef>
#include <cstdint>

#include "../common/complex.h"

namespace laguerre {

constexpr size_t SLOTS_AHEAD = 32;  // spare entries after each table, for reading ahead

constexpr size_t MOST_TAPS = 16;  // of the window that interpolates between samples

// A complex FFT of `points`, or a real one of twice as many.
template <typename T>
struct Fourier {
  size_t points, n_passes;
  const uint32_t* radices;     // from the longest span to the shortest
  const Complex<T>* twiddles;  // (radix − 1, butterfly) for each pass but the last
  const Complex<T>* turns;     // points/2 + 1 of them, for mix_pair
  const uint32_t* slots;       // where each real value of the signal stands
};

// One period of the traces, and the nodes between its FFT and that of the terms. Each node links a
// bin of one to `width` points of the other, which is the oversampled grid.
template <typename T>
struct Band {
  Fourier<T> period;
  size_t n_samples, n_nodes, n_bins;  // the bins are the period's
  size_t top;                         // no node touches the grid from this point on
  const uint32_t *first, *bins;
  const Twist<T>* twists;
  const T* weights;    // (node, width)
  double rate, lasts;  // for any times x: the period's samples in a unit of x, and the last x
};

// Predicted samples past one end: the nearest `history` samples times a matrix.
template <typename T>
struct End {
  size_t history, count;
  const T* matrix;  // (history, count)
};

// What the terms lead to.
enum class Ending { samples, bins, times };

// All stages between samples and terms.
template <typename T>
struct Chain {
  size_t n_samples, n_terms;
  size_t n_sums;     // the values that the FFT of the terms holds. Any later ones are zero
  bool differenced;  // whether the terms are those sums, or the differences between them
  const T* scales;   // one for each sum
  Fourier<T> series;
  // Null if the series' FFT is the oversampled one. At even angles the period's is, and these scale
  // its samples.
  const T* sample_scales;
  size_t width, top;  // no node touches the series' FFT from `top` on
  const Band<T>* bands;
  size_t n_bands, longest;  // the most bins of a band
  End<T> before, after;
  bool sums_first;  // whether the first sample is first_gain·Σ terms
  double first_gain;
  Ending ending;
  double earliest;  // times up to this are left at zero
  size_t taps, n_powers;
  const double* window;  // (power, MOST_TAPS): each tap's weight as a polynomial
};

constexpr size_t HEAD_RUN = 8;  // terms of the head that are summed at once

// What the inverse of band-limited series adds to its chain. `Shortcut` in base.py defines it.
template <typename T>
struct Shortcut {
  size_t n_runs, n_early;
  const T* head;            // (term, sample)
  const uint32_t* reaches;  // for each run of terms, the samples that it reaches
  size_t probe_step, n_last;
  T bound, last_bound;
};

// With x the rows and k the kernel, as polynomials in w: x(w)·k(w), x(w)·k(1/w) or x(1/w)·k(w).
// `both` takes the transposed product, cuts it to the length of x, and takes the plain one of that.
enum class Form { plain, transposed, reversed, both };

template <typename T>
struct Convolution {
  Fourier<T> fft;
  const Complex<T>* twists;    // exp(iπj/(2·points))
  const Complex<T>* response;  // the kernel's, in the FFT's order; null if each row has its own
  Form form;
  size_t offset;  // the term of the output at which the product starts
  T gain;
};

// Rows of any layout. Each part of a complex row is a row of its own, with the two adjacent.
template <typename T>
struct Rows {
  T* data;
  size_t count, length;
  ptrdiff_t stride,
      step = 1;  // between rows and between columns, in values; either may be negative
  size_t parts = 1;
  bool streams = false;  // whether they are too many for the cache, so that writes may pass it by

  T* operator[](size_t row) const {
    return parts == 1 ? data + ptrdiff_t(row) * stride
                      : data + ptrdiff_t(row / 2) * stride + row % 2;
  }

  // The columns from `first` to before `stop`, as far as there are any.
  Rows columns(size_t first, size_t stop) const {
    Rows part = *this;
    part.length = (stop < length ? stop : length) - first;
    if (part.length) part.data += ptrdiff_t(first) * step;
    return part;
  }

  // Up to `most` rows. Several must start on a real part.
  Rows from(size_t row, size_t most) const {
    if (!data) return *this;
    return {(*this)[row], count - row < most ? count - row : most, length, stride, step, parts,
            streams};
  }
};

// Running sums: s_m = ±s_(m−1) + a_m, and then gains_m·(s_m − a_m/2) less the row's start.
struct Sums {
  bool alternates;
  const double* gains;
  const double* starts;  // null for gains_0 times the last s
  size_t start_stride;
};

template <typename T>
struct Kernels {
  // `wide` puts one trace in each lane. Otherwise traces go one by one, in less scratch memory.
  using In = Rows<const T>;
  size_t lanes;
  void (*to_terms)(const Chain<T>&, In, Rows<T>, void* scratch, bool wide);
  void (*from_terms)(const Chain<T>&, In, Rows<T>, const double* x, void* scratch, bool wide);
  void (*shortcut)(const Chain<T>&, const Shortcut<T>&, In, Rows<T>, bool* passed, void* scratch,
                   bool wide);
  void (*convolve)(const Convolution<T>&, In, In kernels, In base, Rows<T>, void* scratch,
                   bool wide);
  void (*functions)(const double* x, double alpha, bool differenced, Rows<T>);
  void (*running_sums)(Sums, In, Rows<T>);
  void (*energies)(In, double* out);
  void (*peaks)(Rows<const T>, T* out);
};

struct InstructionSet {
  Kernels<float> in_float;
  Kernels<double> in_double;
  void (*decode)(Rows<const uint8_t>, Rows<float>, bool ibm, bool swap);
  void (*encode)(Rows<const float>, Rows<uint8_t>, bool ibm, bool swap);
};

// The spare room in which a single trace spreads over the lanes, in points.
static inline size_t spare_points(size_t points, size_t lanes) {
  return lanes > 1 ? 0 : 2 * points;
}

template <typename T>
static inline size_t spare_points(const Chain<T>& chain, size_t lanes) {
  return spare_points(chain.series.points > chain.longest ? chain.series.points : chain.longest,
                      lanes);
}

// Where a lane's period and samples start after its series, and where its scratch ends, in points.
struct Places {
  size_t period, samples, end;
};

// At even angles, only the series' bins below `top` are of use while there is a period, and none
// once there are samples. So the three overlap, which helps to keep a group in the cache.
template <typename T>
static inline Places places_in(const Chain<T>& chain, size_t n_samples) {
  const size_t series = chain.series.points + 1, samples = (n_samples + 1) / 2;
  if (!chain.sample_scales)
    return {series, series + chain.longest, series + chain.longest + samples};
  const size_t period = chain.top > samples ? chain.top : samples, end = period + chain.longest;
  return {period, 0, end > series ? end : series};
}

// A chain's scratch memory in values: the spare room, and each lane's series, period and samples.
template <typename T>
static inline size_t scratch_values(const Chain<T>& chain, size_t n_samples, size_t lanes) {
  return 2 * lanes * (spare_points(chain, lanes) + places_in(chain, n_samples).end);
}

// A convolution's scratch memory in values: the spare room, and for each lane a spectrum. If each
// row brings a kernel, each lane also holds that kernel's spectrum.
template <typename T>
static inline size_t scratch_values(const Convolution<T>& convolution, size_t lanes) {
  const size_t points = convolution.fft.points;
  return 2 * lanes * (spare_points(points, lanes) + (convolution.response ? 1 : 2) * points);
}

extern const InstructionSet baseline, avx2, avx512;

}  // namespace laguerre
