// The fast method in one piece: a group of traces is read once, and its terms are written once.

#pragma once

#include "fourier.h"
#include "lanes.h"

namespace laguerre {
namespace {

#define LAGUERRE_STAGE __attribute__((noinline))  // so that a profile names each one

// One group of traces on its way through a chain.
template <typename T, typename V>
class Group {
 public:
  Group(const Chain<T>& chain, void* scratch)
      : chain_(chain),
        spare_(static_cast<Complex<V>*>(scratch)),
        grid_(spare_ + spare_points(chain, lanes)),
        period_(grid_ + chain.grid.points + 1),
        samples_(&period_[chain.longest + 1].re) {}

  void to_terms(Rows<const T> traces, Rows<T> terms) {
    const Band<T>& band = chain_.bands[0];
    load_period(band, traces);
    real_fft<false>(band.period, period_, band.period.points + 1, spare_);
    spread(band);
    real_fft<true>(chain_.grid, grid_, chain_.top, spare_);
    store_terms(terms);
  }

  void to_samples(Rows<const T> terms, Rows<T> traces) {
    load_terms(terms);
    real_fft<false>(chain_.grid, grid_, chain_.top, spare_);
    clear(samples_, chain_.n_samples);
    for (const Band<T>* band = chain_.bands; band < chain_.bands + chain_.n_bands; ++band) {
      gather(*band);
      real_fft<true>(band->period, period_, band->period.points + 1, spare_);
      add_period(*band);
    }
    if (chain_.sums_first) samples_[0] = first_sample_;
    store_samples(traces);
  }

 private:
  static constexpr size_t lanes = LANES<T, V>;

  template <typename Value>
  static void clear(Value* values, size_t count) {
    __builtin_memset(values, 0, count * sizeof *values);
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
    const size_t n = chain_.n_samples, lead = 2 * band.period.points - chain_.before.count;
    load_columns<V>(traces, [=](size_t i, V sample) { values[i] = sample; });
    for (size_t i = n + chain_.after.count; i < lead; ++i) values[i] = V{};
    predict(chain_.after, slots + n - chain_.after.history, slots + n);
    predict(chain_.before, slots, slots + lead);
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

  // The transpose of load_period.
  LAGUERRE_STAGE void add_period(const Band<T>& band) {
    const uint32_t* slots = band.period.slots;
    const Scattered values = {&period_->re, slots};
    const size_t n = band.n_samples, lead = 2 * band.period.points - chain_.before.count;
    for (size_t i = 0; i < n; ++i) samples_[i] += values[i];
    fold(chain_.after, samples_ + n - chain_.after.history, slots + n);
    fold(chain_.before, samples_, slots + lead);
  }

  void fold(const End<T>& end, V* known, const uint32_t* slots) {
    for (size_t k = 0; k < end.history; ++k) {
      V sum = {};
      for (size_t i = 0; i < end.count; ++i)
        sum += (&period_->re)[slots[i]] * end.matrix[k * end.count + i];
      known[k] += sum;
    }
  }

  // Calls work(width), with the usual width as a constant so that its loops unroll.
  template <typename Work>
  void with_width(Work work) const {
    constexpr size_t usual = sizeof(T) == 4 ? 9 : 15;
    chain_.width == usual ? work(std::integral_constant<size_t, usual>()) : work(chain_.width);
  }

  LAGUERRE_STAGE void spread(const Band<T> band) {
    with_width([band, grid = grid_, bins = period_](auto width) {
      size_t cleared = 0;  // just ahead of the nodes, so that each point is in cache for both
      for (size_t node = 0; node < band.n_nodes; ++node) {
        for (; cleared < band.first[node] + width; ++cleared) grid[cleared] = Complex<V>{};
        const Complex<V> value = twisted(bins[band.bins[node]], band.twists[node]);
        const T* weights = band.weights + node * width;
        Complex<V>* points = grid + band.first[node];
        for (size_t i = 0; i < width; ++i) points[i] = points[i] + scaled(value, weights[i]);
      }
    });
  }

  LAGUERRE_STAGE void gather(const Band<T> band) {
    clear(period_, band.period.points + 1);
    with_width([band, grid = grid_, bins = period_](auto width) {
      for (size_t node = 0; node < band.n_nodes; ++node) {
        const T* weights = band.weights + node * width;
        const Complex<V>* points = grid + band.first[node];
        Complex<V> value = scaled(points[0], weights[0]);
        for (size_t i = 1; i < width; ++i) value = value + scaled(points[i], weights[i]);
        Complex<V>& bin = bins[band.bins[node]];
        bin = bin + twisted(value, band.twists[node]);
      }
    });
  }

  LAGUERRE_STAGE void store_terms(Rows<T> terms) {
    const Scattered values = {&grid_->re, chain_.grid.slots};
    const auto sum = [values, scales = chain_.scales](size_t m) { return values[m] * scales[m]; };
    if (chain_.n_sums == chain_.n_terms) return store_columns<V>(terms, sum);
    V next = sum(0);
    store_columns<V>(terms, [&](size_t m) {
      const V own = next;
      next = rounded(sum(m + 1));
      return own - next;
    });
  }

  // Keeps a product out of a fused multiply-add. Rounding cancels between neighbouring terms only
  // if both take the same rounded sum.
  static V rounded(V value) {
#if defined(__x86_64__) && (VECTOR_BYTES == 16 || defined(__AVX512F__) || VECTOR_BYTES == 32)
    __asm__("" : "+x"(value));
#elif defined(__aarch64__)
    __asm__("" : "+w"(value));
#endif
    return value;
  }

  // The transpose of store_terms, and the first sample as a sum in float64.
  LAGUERRE_STAGE void load_terms(Rows<const T> terms) {
    const Scattered values = {&grid_->re, chain_.grid.slots};
    const T* scales = chain_.scales;
    const size_t n = chain_.n_terms;
    if (chain_.n_sums == n) {
      load_columns<V>(terms, [=](size_t m, V term) { values[m] = term * scales[m]; });
    } else {
      V last = {};
      load_columns<V>(terms, [&](size_t m, V term) {
        values[m] = (term - last) * scales[m];
        last = term;
      });
      values[n] = -last * scales[n];
    }
    for (size_t m = chain_.n_sums; m < 2 * chain_.grid.points; ++m) values[m] = V{};
    if (!chain_.sums_first) return;
    T firsts[lanes] = {};
    for (size_t i = 0; i < terms.count; ++i) firsts[i] = T(chain_.first_gain * total(terms[i], n));
    __builtin_memcpy(&first_sample_, firsts, sizeof firsts);
  }

  LAGUERRE_STAGE static double total(const T* values, size_t count) {
    constexpr size_t ways = 32;  // independent sums, which the compiler puts in vectors
    double sums[ways] = {}, sum = 0;
    size_t i = 0;
    for (; i + ways <= count; i += ways)
      for (size_t way = 0; way < ways; ++way) sums[way] += values[i + way];
    for (; i < count; ++i) sum += values[i];
    for (double part : sums) sum += part;
    return sum;
  }

  LAGUERRE_STAGE void store_samples(Rows<T> traces) {
    store_columns<V>(traces, [samples = samples_](size_t i) { return samples[i]; });
  }

  const Chain<T>& chain_;
  Complex<V>*spare_, *grid_, *period_;
  V* samples_;
  V first_sample_ = {};
};

template <bool ToTerms, typename T, typename V>
void in_groups(const Chain<T>& chain, Rows<const T> in, Rows<T> out, void* scratch) {
  Group<T, V> group(chain, scratch);
  for (size_t row = 0; row < in.count; row += LANES<T, V>) {
    const size_t count = in.count - row < LANES<T, V> ? in.count - row : LANES<T, V>;
    const Rows<const T> from = {in[row], count, in.length, in.stride};
    const Rows<T> to = {out[row], count, out.length, out.stride};
    ToTerms ? group.to_terms(from, to) : group.to_samples(from, to);
  }
}

template <bool ToTerms, typename T>
void run_chain(const Chain<T>& chain, Rows<const T> in, Rows<T> out, void* scratch, bool wide) {
  (wide ? in_groups<ToTerms, T, Vector<T>> : in_groups<ToTerms, T, T>)(chain, in, out, scratch);
}

}  // namespace
}  // namespace laguerre
