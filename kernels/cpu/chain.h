// The fast method in one piece: a group of traces is read once, and its terms are written once.

#pragma once

#include "fourier.h"
#include "lanes.h"
#include "stencil.h"

namespace laguerre {
namespace {

// One group of traces on its way through a chain.
template <typename T, typename V>
class Group {
 public:
  Group(const Chain<T>& chain, void* scratch)
      : chain_(chain),
        spare_(static_cast<Complex<V>*>(scratch)),
        series_(spare_ + spare_points(chain, lanes)),
        period_(series_ + places_in(chain, chain.n_samples).period),
        samples_(&series_[places_in(chain, chain.n_samples).samples].re) {}

  void to_terms(Rows<const T> traces, Rows<T> terms) {
    if (chain_.sums_first) return to_terms_in_bands(traces, terms);
    const Band<T>& band = chain_.bands[0];
    if (chain_.ending == Ending::bins) {
      load(traces, &period_->re);
    } else {
      load_period(band, traces);
      real_fft<false>(band.period, period_, band.n_bins, spare_);
    }
    if (chain_.sample_scales)
      gather(band, chain_.width, period_, series_, chain_.top);
    else
      spread(band, chain_.width, period_, series_, chain_.top);
    real_fft<true>(chain_.series, series_, chain_.top, spare_);
    store_terms(terms);
  }

  void from_terms(Rows<const T> terms, Rows<T> out, const double* x) {
    load_terms(terms, [](V) {});
    real_fft<false>(chain_.series, series_, chain_.top, spare_);
    if (chain_.ending == Ending::bins) {
      gather(chain_.bands[0], chain_.width, series_, period_, chain_.bands->n_bins);
      return store(out, &period_->re);
    }
    sum_bands(x, out.length);
    store_samples(out);
  }

 protected:
  static constexpr size_t lanes = LANES<T, V>;

  // The transpose of the general inverse. Its first sample is a plain sum of the terms, so here
  // that sample goes straight to every term, and to no band.
  void to_terms_in_bands(Rows<const T> traces, Rows<T> terms) {
    load(traces, samples_);
    const V first = samples_[0] * T(chain_.first_gain);
    samples_[0] = V{};
    size_t filled = 0;
    for (const Band<T>* band = chain_.bands; band < chain_.bands + chain_.n_bands; ++band) {
      fill_period(*band);
      real_fft<false>(band->period, period_, band->n_bins, spare_);
      filled = add_spread(*band, chain_.width, period_, series_, filled);
    }
    real_fft<true>(chain_.series, series_, chain_.top, spare_);
    store_raised(terms, first);
  }

  // The transpose of add_period, for a chain that predicts no samples.
  LAGUERRE_STAGE void fill_period(const Band<T>& band) {
    const Scattered values = {&period_->re, band.period.slots};
    const V* samples = samples_;
    const size_t count = band.n_samples, length = 2 * band.period.points;
    for (size_t i = 0; i < count; ++i) values[i] = samples[i];
    for (size_t i = count; i < length; ++i) values[i] = V{};
  }

  // The scaled sums, with the same value added to each.
  LAGUERRE_STAGE void store_raised(Rows<T> terms, V added) {
    const Scattered values = {&series_->re, chain_.series.slots};
    store_columns<V>(
        terms, [=, scales = chain_.scales](size_t m) { return values[m] * scales[m] + added; });
  }

  // From the series' FFT to the samples, or to the values at `count` times.
  void sum_bands(const double* x, size_t count) {
    for (const Band<T>* band = chain_.bands; band < chain_.bands + chain_.n_bands; ++band) {
      if (chain_.sample_scales)
        spread(*band, chain_.width, series_, period_, band->n_bins);
      else
        gather(*band, chain_.width, series_, period_, band->n_bins);
      real_fft<true>(band->period, period_, band->n_bins, spare_);
      if (chain_.sample_scales) return scale_period(*band);
      if (band == chain_.bands) clear(samples_, count);
      x ? add_at_times(*band, x, count) : add_period(*band);
    }
  }

  void store_samples(Rows<T> out) {
    if (chain_.sums_first) samples_[0] = first_sample_;
    store(out, samples_);
  }

  // A signal's values in time order. Their slots are scattered, so each is fetched well ahead.
  struct Scattered {
    V* values;
    const uint32_t* slots;
    V& operator[](size_t i) const {
      if (lanes > 1) __builtin_prefetch(values + slots[i + SLOTS_AHEAD], 1, 2);
      return values[slots[i]];
    }
  };

  // The samples, those predicted after them, zeros, and those predicted before them.
  LAGUERRE_STAGE void load_period(const Band<T>& band, Rows<const T> traces) {
    const uint32_t* slots = band.period.slots;
    const Scattered values = {&period_->re, slots};
    const size_t n = chain_.n_samples, before_at = 2 * band.period.points - chain_.before.count;
    if (const T* scales = chain_.sample_scales)
      load_columns<V>(traces, [=](size_t i, V sample) { values[i] = sample * scales[i]; });
    else
      load_columns<V>(traces, [=](size_t i, V sample) { values[i] = sample; });
    for (size_t i = n + chain_.after.count; i < before_at; ++i) values[i] = V{};
    predict(chain_.after, slots + n - chain_.after.history, slots + n);
    predict(chain_.before, slots, slots + before_at);
  }

  void predict(const End<T>& end, const uint32_t* known, const uint32_t* slots) {
    V *values = &period_->re, *samples = samples_;
    for (size_t k = 0; k < end.history; ++k) samples[k] = values[known[k]];
    for (size_t i = 0; i < end.count; ++i) {
      V sum = {};
      for (size_t k = 0; k < end.history; ++k) sum += samples[k] * end.matrix[k * end.count + i];
      values[slots[i]] = sum;
    }
  }

  // The transpose of load_period, added to the samples of other bands.
  LAGUERRE_STAGE void add_period(const Band<T>& band) {
    fold_ends(band);
    const Scattered values = {&period_->re, band.period.slots};
    for (size_t i = 0; i < band.n_samples; ++i) samples_[i] += values[i];
  }

  // The transpose of load_period at even angles, which scale the samples and have only one band.
  LAGUERRE_STAGE void scale_period(const Band<T>& band) {
    fold_ends(band);
    const Scattered values = {&period_->re, band.period.slots};
    const T* scales = chain_.sample_scales;
    V* samples = samples_;
    for (size_t i = 0, n = band.n_samples; i < n; ++i) samples[i] = values[i] * scales[i];
  }

  void fold_ends(const Band<T>& band) {
    const uint32_t* slots = band.period.slots;
    const size_t n = band.n_samples, before_at = 2 * band.period.points - chain_.before.count;
    fold(chain_.after, slots + n - chain_.after.history, slots + n);
    fold(chain_.before, slots, slots + before_at);
  }

  // The transpose of predict.
  void fold(const End<T>& end, const uint32_t* known, const uint32_t* slots) {
    V* values = &period_->re;
    for (size_t k = 0; k < end.history; ++k) {
      V sum = {};
      for (size_t i = 0; i < end.count; ++i)
        sum += values[slots[i]] * end.matrix[k * end.count + i];
      values[known[k]] += sum;
    }
  }

  // Interpolates the period at the times that the band reaches, and adds that to the other bands.
  LAGUERRE_STAGE void add_at_times(const Band<T>& band, const double* x, size_t count) {
    using Weights = Vector<double>;
    constexpr size_t per_vector = sizeof(Weights) / sizeof(double),
                     vectors = MOST_TAPS / per_vector;
    const size_t length = 2 * band.period.points, taps = chain_.taps;
    const V* values = &period_->re;
    for (size_t point = 0; point < count; ++point) {
      if (!(x[point] > chain_.earliest && x[point] <= band.lasts)) continue;
      const double position = band.rate * x[point];
      const size_t below = size_t(position);
      const double within = 2 * (position - double(below)) - 1;
      Weights weights[vectors] = {};
      for (const double* row = chain_.window; row < chain_.window + chain_.n_powers * MOST_TAPS;
           row += MOST_TAPS) {
        LAGUERRE_UNROLL
        for (size_t i = 0; i < vectors; ++i) {
          Weights next;
          exchange(row + i * per_vector, next);
          weights[i] = weights[i] * within + next;
        }
      }
      V sum = {};
      size_t at = below + 1 >= taps / 2 ? below + 1 - taps / 2 : below + 1 + length - taps / 2;
      for (size_t tap = 0; tap < taps; ++tap, ++at) {
        if (at >= length) at -= length;
        sum += values[band.period.slots[at]] * T(weights[tap / per_vector][tap % per_vector]);
      }
      samples_[point] += sum;
    }
  }

  LAGUERRE_STAGE void store_terms(Rows<T> terms) {
    const Scattered values = {&series_->re, chain_.series.slots};
    const size_t count = chain_.n_sums;
    const auto sum = [values, count, scales = chain_.scales](size_t m) {
      return m < count ? values[m] * scales[m] : V{};
    };
    if (!chain_.differenced) return store_columns<V>(terms, sum);
    if constexpr (lanes == 1) {  // separate loops, so that all but the first are vectorised
      T* __restrict sums = &spare_->re;
      const T* __restrict scales = chain_.scales;
      LAGUERRE_UNROLL
      for (size_t m = 0; m < count; ++m) sums[m] = rounded(values[m]);
      for (size_t m = 0; m < count; ++m) sums[m] *= scales[m];
      sums[count] = 0;
      const Rows<T> live = terms.columns(0, count);
      store_columns<V>(live, [=](size_t m) { return sums[m] - sums[m + 1]; });
      return store_columns<V>(terms.columns(live.length, terms.length), [](size_t) { return T{}; });
    }
    V next = rounded(sum(0));
    store_columns<V>(terms, [&](size_t m) {
      const V current = next;
      next = rounded(sum(m + 1));
      return current - next;
    });
  }

  // Keeps a product out of a fused multiply-add. Rounding cancels between neighbouring terms only
  // if both take the same rounded sum. Emulated AVX-512 has no register as wide as a value.
  static V rounded(V value) {
#if defined(__x86_64__) && (VECTOR_BYTES == 16 || defined(__AVX512F__) || VECTOR_BYTES == 32)
    __asm__("" : "+x"(value));
#elif defined(__aarch64__)
    __asm__("" : "+w"(value));
#endif
    return value;
  }

  // The transpose of store_terms, and the first sample as a sum in float64. Unless the terms are
  // differences, see(term) is called on each.
  template <typename See>
  LAGUERRE_STAGE See load_terms(Rows<const T> terms, See see) {
    const Scattered values = {&series_->re, chain_.series.slots};
    const T* scales = chain_.scales;
    const Rows<const T> live = terms.columns(0, chain_.n_sums);
    if (!chain_.differenced) {
      Total total;
      load_columns<V>(live, [&](size_t m, V term) LAGUERRE_FLAT {
        values[m] = term * scales[m];
        total.add(term);
        see(term);
      });
      first_sample_ = total.times(chain_.first_gain);
    } else {
      V last = {};
      load_columns<V>(live, [&](size_t m, V term) {
        values[m] = (term - last) * scales[m];
        last = term;
      });
      if (live.length < chain_.n_sums) values[live.length] = -last * scales[live.length];
    }
    for (size_t m = chain_.n_sums; m < 2 * chain_.series.points; ++m) values[m] = V{};
    return see;
  }

  struct Total {
    std::conditional_t<lanes == 1, double, Doubles<T>> sum = {};

    LAGUERRE_FLAT void add(V term) {
      if constexpr (lanes == 1)
        sum += term;
      else
        sum += Doubles<T>::of(term);
    }

    LAGUERRE_FLAT V times(double gain) const {
      if constexpr (lanes == 1)
        return T(sum * gain);
      else
        return (sum * gain).rounded();
    }
  };

  LAGUERRE_STAGE static void load(Rows<const T> in, V* values) {
    load_columns<V>(in, [=](size_t i, V value) { values[i] = value; });
  }

  LAGUERRE_STAGE static void store(Rows<T> out, const V* values) {
    store_columns<V>(out, [=](size_t i) { return values[i]; });
  }

  const Chain<T>& chain_;
  Complex<V>*spare_, *series_, *period_;
  V* samples_;
  V first_sample_ = {};
};

template <typename T>
void to_terms(const Chain<T>& chain, Rows<const T> in, Rows<T> out, void* scratch, bool wide) {
  with_lanes<T>(wide, [&](auto zero) {
    Group<T, decltype(zero)> group(chain, scratch);
    in_groups<decltype(zero)>(
        out, [&](size_t row, size_t n) { group.to_terms(in.from(row, n), out.from(row, n)); });
  });
}

template <typename T>
void from_terms(const Chain<T>& chain, Rows<const T> in, Rows<T> out, const double* x,
                void* scratch, bool wide) {
  with_lanes<T>(wide, [&](auto zero) {
    Group<T, decltype(zero)> group(chain, scratch);
    in_groups<decltype(zero)>(
        in, [&](size_t row, size_t n) { group.from_terms(in.from(row, n), out.from(row, n), x); });
  });
}

}  // namespace
}  // namespace laguerre
