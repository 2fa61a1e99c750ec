// The inverse of band-limited series, and the check that tells them from the others.
//
// `Shortcut` in base.py defines both. The lanes never mix, so a series passes or fails by itself.

#pragma once

#include <limits>

#include "chain.h"

namespace laguerre {
namespace {

template <typename T, typename V>
class ShortGroup : Group<T, V> {
  using Base = Group<T, V>;
  using Base::chain_, Base::lanes, Base::samples_, Base::series_, Base::spare_;

 public:
  ShortGroup(const Chain<T>& chain, const Shortcut<T>& shortcut, void* scratch)
      : Base(chain, scratch), shortcut_(shortcut) {}

  void run(Rows<const T> terms, Rows<T> out, bool* passed) {
    const V gains = probe(terms, passed);
    if (!any(passed, terms.count)) return;
    const V energy = this->load_terms(terms, Energy{gains}).sum;
    const V above = real_fft<false>(chain_.series, series_, chain_.top, spare_, Energy{gains}).sum;
    const V allowed = energy * (shortcut_.bound * shortcut_.bound);
    for (size_t row = 0; row < terms.count; ++row)
      passed[row] = passed[row] && lane(above, row) <= lane(allowed, row) &&
                    lane(allowed, row) <= std::numeric_limits<T>::max();
    if (!any(passed, terms.count)) return;
    this->sum_bands(nullptr, out.length);
    add_head(terms);
    this->store_samples(out);
  }

 private:
  struct Energy {
    V gains, sum = {};

    LAGUERRE_FLAT void operator()(V value) {
      const V weighted = value * gains;
      sum += weighted * weighted;
    }

    LAGUERRE_FLAT void operator()(Complex<V> value) {
      const Complex<V> weighted = scaled(value, gains);
      sum += weighted.re * weighted.re + weighted.im * weighted.im;
    }
  };

  static T lane(V values, size_t row) { return reinterpret_cast<const T*>(&values)[row]; }

  static bool any(const bool* truths, size_t count) {
    for (size_t i = 0; i < count; ++i)
      if (truths[i]) return true;
    return false;
  }

  // The largest magnitude in each row, among every `step`-th term from `first`.
  static void find_peaks(Rows<const T> terms, size_t first, size_t step, T* peaks) {
    for (size_t m = first; m < terms.length; m += step)  // outermost, so that no maximum waits
      for (size_t row = 0; row < terms.count; ++row) {
        const T term = terms[row][ptrdiff_t(m) * terms.step], size = term > -term ? term : -term;
        peaks[row] = size > peaks[row] ? size : peaks[row];
      }
  }

  // The first part of the check. It returns one over the peak of each series that passes.
  LAGUERRE_STAGE V probe(Rows<const T> terms, bool* passed) const {
    T peaks[lanes] = {}, lasts[lanes] = {}, gains[lanes] = {};
    find_peaks(terms, 0, shortcut_.probe_step, peaks);
    find_peaks(terms, terms.length - shortcut_.n_last, 1, lasts);
    for (size_t row = 0; row < terms.count; ++row) {
      passed[row] = lasts[row] < shortcut_.last_bound * peaks[row];
      if (passed[row]) gains[row] = 1 / peaks[row];
    }
    V result;
    exchange(static_cast<const T*>(gains), result);
    return result;
  }

  LAGUERRE_STAGE void add_head(Rows<const T> terms) {
    V* __restrict samples = samples_;
    const size_t n_early = shortcut_.n_early;
    V held[HEAD_RUN];
    load_columns<V>(terms.columns(0, shortcut_.n_runs * HEAD_RUN),
                    [&](size_t term, V value) LAGUERRE_FLAT {
                      held[term % HEAD_RUN] = value;
                      if ((term + 1) % HEAD_RUN) return;
                      const size_t run = term / HEAD_RUN;
                      const T* __restrict table = shortcut_.head + run * HEAD_RUN * n_early;
                      for (size_t i = 0, reach = shortcut_.reaches[run]; i < reach; ++i) {
                        V sum = {};
                        LAGUERRE_UNROLL
                        for (size_t m = 0; m < HEAD_RUN; ++m)
                          sum += held[m] * table[m * n_early + i];
                        samples[i] += sum;
                      }
                    });
  }

  const Shortcut<T>& shortcut_;
};

template <typename T>
void shortcut(const Chain<T>& chain, const Shortcut<T>& tables, Rows<const T> in, Rows<T> out,
              bool* passed, void* scratch, bool wide) {
  with_lanes<T>(wide, [&](auto zero) {
    ShortGroup<T, decltype(zero)> group(chain, tables, scratch);
    in_groups<decltype(zero)>(in, [&](size_t row, size_t n) {
      group.run(in.from(row, n), out.from(row, n), passed + row);
    });
  });
}

}  // namespace
}  // namespace laguerre
