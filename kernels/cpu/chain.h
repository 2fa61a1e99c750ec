// The fast method in one piece: a group of traces is read once, and its terms are written once.

#pragma once

#include "fourier.h"
#include "lanes.h"

namespace laguerre {
namespace {

// One group of traces on its way through a chain.
template <typename T, typename V>
class Group {
 public:
  Group(const Chain<T>& chain, void* scratch)
      : chain_(chain),
        spare_(static_cast<Complex<V>*>(scratch)),
        grid_(spare_ + spare_points(chain, lanes)),
        period_(grid_ + chain.grid.points + 1),
        samples_(&period_[chain.longest].re) {}

  void to_terms(Rows<const T> traces, Rows<T> terms) {
    const Band<T>& band = chain_.bands[0];
    load_period(band, traces);
    real_fft<false>(band.period, period_, band.period.points + 1, spare_);
    spread(band);
    real_fft<true>(chain_.grid, grid_, chain_.top, spare_);
    store_terms(terms);
  }

  void from_terms(Rows<const T> terms, Rows<T> out, const double* x) {
    load_terms(terms);
    real_fft<false>(chain_.grid, grid_, chain_.top, spare_);
    if (chain_.ending == Ending::bins) {
      gather(chain_.bands[0]);
      return store(out, &period_->re);
    }
    clear(samples_, out.length);
    for (const Band<T>* band = chain_.bands; band < chain_.bands + chain_.n_bands; ++band) {
      gather(*band);
      real_fft<true>(band->period, period_, band->period.points + 1, spare_);
      x ? add_at_times(*band, x, out.length) : add_period(*band);
    }
    if (chain_.sums_first) samples_[0] = first_sample_;
    store(out, samples_);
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

  // The period between its samples, at the times that the band reaches.
  LAGUERRE_STAGE void add_at_times(const Band<T>& band, const double* x, size_t count) {
    using Weights = Vector<double>;
    constexpr size_t per_vector = sizeof(Weights) / sizeof(double),
                     vectors = MOST_TAPS / per_vector;
    const size_t length = 2 * band.period.points, taps = chain_.taps;
    const V* values = &period_->re;
    for (size_t point = 0; point < count; ++point) {
      if (!(x[point] > chain_.head && x[point] <= band.lasts)) continue;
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

  // Calls work(width), with the usual width as a constant so that its loops unroll.
  template <typename Work>
  void with_width(Work work) const {
    constexpr size_t usual = sizeof(T) == 4 ? 9 : 15;
    chain_.width == usual ? work(std::integral_constant<size_t, usual>()) : work(chain_.width);
  }

  // For a single trace: as many of a node's points as fill vectors. The weights are padded for it.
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

  LAGUERRE_STAGE void spread(const Band<T> band) {
    with_width([band, grid = grid_, bins = period_, top = chain_.top](auto width) {
      const auto add = [&](size_t node) LAGUERRE_FLAT {
        const Complex<V> value = twisted(bins[band.bins[node]], band.twists[node]);
        const T* weights = band.weights + node * width;
        Complex<V>* points = grid + band.first[node];
        size_t i = 0;
        if constexpr (lanes == 1) i = add_runs(points, value, weights, width);
        for (; i < width; ++i) points[i] = points[i] + scaled(value, weights[i]);
      };
      if constexpr (lanes == 1) {  // a node's loads would wait for its neighbour's stores
        clear(grid, top);
        for (size_t turn = 0; turn < 32; ++turn)
          for (size_t node = turn; node < band.n_nodes; node += 32) add(node);
      } else {
        size_t cleared = 0;  // just ahead of the nodes, so that each point is in cache for both
        for (size_t node = 0; node < band.n_nodes; add(node++))
          for (; cleared < band.first[node] + width; ++cleared) grid[cleared] = Complex<V>{};
      }
    });
  }

  LAGUERRE_STAGE void gather(const Band<T> band) {
    clear(period_, band.n_bins);
    with_width([band, grid = grid_, bins = period_](auto width) {
      for (size_t node = 0; node < band.n_nodes; ++node) {
        const T* weights = band.weights + node * width;
        const Complex<V>* points = grid + band.first[node];
        Complex<V> value = {}, odd = {};  // two sums, to wait half as long
        for (size_t i = 0; i < width; ++i)
          (i % 2 ? odd : value) = (i % 2 ? odd : value) + scaled(points[i], weights[i]);
        value = value + odd;
        Complex<V>& bin = bins[band.bins[node]];
        bin = bin + twisted(value, band.twists[node]);
      }
    });
  }

  LAGUERRE_STAGE void store_terms(Rows<T> terms) {
    const Scattered values = {&grid_->re, chain_.grid.slots};
    const auto sum = [values, scales = chain_.scales](size_t m) { return values[m] * scales[m]; };
    if (chain_.n_sums == chain_.n_terms) return store_columns<V>(terms, sum);
    if constexpr (lanes == 1) {  // in turn, so that all but the first loop are in vectors
      T* __restrict sums = &spare_->re;
      const size_t count = chain_.n_sums;
      const T* __restrict scales = chain_.scales;
      LAGUERRE_UNROLL
      for (size_t m = 0; m < count; ++m) sums[m] = rounded(values[m]);
      for (size_t m = 0; m < count; ++m) sums[m] *= scales[m];
      return store_columns<V>(terms, [=](size_t m) { return sums[m] - sums[m + 1]; });
    }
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
      Total total;
      load_columns<V>(terms, [&](size_t m, V term) LAGUERRE_FLAT {
        values[m] = term * scales[m];
        total.add(term);
      });
      first_sample_ = total.times(chain_.first_gain);
    } else {
      V last = {};
      load_columns<V>(terms, [&](size_t m, V term) {
        values[m] = (term - last) * scales[m];
        last = term;
      });
      values[n] = -last * scales[n];
    }
    for (size_t m = chain_.n_sums; m < 2 * chain_.grid.points; ++m) values[m] = V{};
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

  LAGUERRE_STAGE static void store(Rows<T> out, const V* values) {
    store_columns<V>(out, [=](size_t i) { return values[i]; });
  }

  const Chain<T>& chain_;
  Complex<V>*spare_, *grid_, *period_;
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
