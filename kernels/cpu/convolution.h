// A convolution in one piece: the FFT, the product and the inverse FFT of a group of series.
//
// A real series of 2·M terms is taken as a polynomial modulo w^M − i. That is a complex one of M
// terms, whose values at the M roots are one complex FFT away. So no bins are mixed, as a real
// FFT's are, and the product can be taken in any order, while each part is in the nearest cache.

#pragma once

#include "fourier.h"

namespace laguerre {
namespace {

template <typename T, typename V>
class Convolver {
 public:
  Convolver(const Convolution<T>& tables, void* scratch)
      : tables_(tables),
        points_(tables.fft.points),
        spare_(static_cast<Complex<V>*>(scratch)),
        data_(spare_ + spare_points(points_, LANES<T, V>)),
        kernels_(data_ + points_) {}

  void run(Rows<const T> rows, Rows<const T> kernels, Rows<const T> base, Rows<T> out) {
    if (!tables_.response) {
      load(kernels, kernels_, T(1) / T(points_));
      complex_fft<true>(tables_.fft, kernels_, spare_);
    }
    load(rows, data_, 1);
    if (tables_.form == Form::both) {
      filter(Form::transposed);
      keep_first_half(rows.length);
    }
    filter(tables_.form == Form::both ? Form::plain : tables_.form);
    store(base, out);
  }

 private:
  LAGUERRE_STAGE void load(Rows<const T> rows, Complex<V>* data, T scale) {
    const size_t n = points_;
    load_columns<V>(rows, [=, twists = tables_.twists](size_t m, V term) LAGUERRE_FLAT {
      term *= scale;
      if (m < n)
        data[m] = {term * twists[m].re, term * twists[m].im};
      else
        data[m - n] = data[m - n] + Complex<V>{term * -twists[m - n].im, term * twists[m - n].re};
    });
    for (size_t m = rows.length; m < n; ++m) data[m] = Complex<V>{};
  }

  // Past the input's own `count` terms, the transposed product holds only what has wrapped round.
  LAGUERRE_STAGE void keep_first_half(size_t count) {
    for (size_t m = 0; m < points_; ++m) {
      const Complex<T> twist = tables_.twists[m];
      const V term = m < count ? times<true>(data_[m], twist).re : V{};
      data_[m] = {term * twist.re, term * twist.im};
    }
  }

  LAGUERRE_STAGE void store(Rows<const T> base, Rows<T> out) {
    const size_t n = points_, offset = tables_.offset;
    store_columns<V>(out, base,
                     [=, data = data_, twists = tables_.twists, gain = tables_.gain](
                         size_t m, V term) LAGUERRE_FLAT {
                       if (m < offset) return term;
                       const size_t j = m - offset;
                       return term + gain * (j < n ? times<true>(data[j], twists[j]).re
                                                   : times<true>(data[j - n], twists[j - n]).im);
                     });
  }

  template <typename Factor>
  static void multiply(Form form, Complex<V>* data, const Factor* factors, size_t count) {
    if (form == Form::plain)
      for (size_t k = 0; k < count; ++k) data[k] = times(data[k], factors[k]);
    else if (form == Form::transposed)
      for (size_t k = 0; k < count; ++k) data[k] = times<true>(data[k], factors[k]);
    else
      for (size_t k = 0; k < count; ++k)
        data[k] = times(Complex<V>{data[k].re, -data[k].im}, factors[k]);
  }

  void multiply(Form form, size_t first, size_t count) {
    if (tables_.response)
      multiply(form, data_ + first, tables_.response + first, count);
    else
      multiply(form, data_ + first, kernels_ + first, count);
  }

  void filter(Form form) {
    if constexpr (LANES<T, V> == 1) {
      complex_fft<true>(tables_.fft, data_, spare_);
      multiply(form, 0, points_);
      complex_fft<false>(tables_.fft, data_, spare_);
    } else {
      filter(form, 0, points_, tables_.fft.radices, tables_.fft.twiddles);
    }
  }

  // The passes of both FFTs, depth first, with the product on each part that fits the cache.
  void filter(Form form, size_t first, size_t span, const uint32_t* radices,
              const Complex<T>* twiddles) {
    Complex<V>* data = data_ + first;
    if (span * sizeof *data <= NEAREST_CACHE_BYTES) {
      passes<true>(data, span, span, radices, twiddles);
      multiply(form, first, span);
      return passes<false>(data, span, span, radices, twiddles);
    }
    const size_t radix = *radices, step = span / radix;
    pass<true>(radix, data, span, span, twiddles);
    for (size_t start = first; start < first + span; start += step)
      filter(form, start, step, radices + 1, twiddles + step * (radix - 1));
    pass<false>(radix, data, span, span, twiddles);
  }

  const Convolution<T>& tables_;
  const size_t points_;
  Complex<V>*spare_, *data_, *kernels_;
};

template <typename T>
void convolve(const Convolution<T>& tables, Rows<const T> rows, Rows<const T> kernels,
              Rows<const T> base, Rows<T> out, void* scratch, bool wide) {
  with_lanes<T>(wide, [&](auto zero) {
    Convolver<T, decltype(zero)> convolver(tables, scratch);
    in_groups<decltype(zero)>(out, [&](size_t row, size_t n) {
      convolver.run(rows.from(row, n), kernels.from(row, n), base.from(row, n), out.from(row, n));
    });
  });
}

}  // namespace
}  // namespace laguerre
