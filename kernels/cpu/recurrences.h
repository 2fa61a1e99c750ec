// What runs along the terms in float64: the Laguerre functions, running sums and energies.

#pragma once

#include "lanes.h"

namespace laguerre {
namespace {

// The recurrence of _math/basis.py, for a vector of arguments. The value is p·2^twos.
struct Recurrence {
  using Values = Vector<double>;
  using Bits = Vector<int64_t>;
  Values x, p, d, scale;
  Bits twos;

  void start(size_t lane, double argument, size_t n_terms) {
    const bool lives = argument >= 0 && argument < 8.0 * double(n_terms) + 3000;
    const double lane_x = lives ? argument : 0;
    // With ln 2 in two parts, no digit of a large x is lost.
    const double halvings = __builtin_rint(lane_x * 0.72134752044448170368);
    const double rest =
        (halvings * 0.693147180369123816490 - lane_x / 2) + halvings * 1.90821492927058770002e-10;
    x[lane] = lane_x;
    p[lane] = d[lane] = argument >= 0 ? __builtin_exp(rest) : __builtin_nan("");
    twos[lane] = lives ? -int64_t(halvings) : -2000;
  }

  // Values below 2^least become zero, as denormals would be slow.
  LAGUERRE_FLAT void rescale(int64_t least) {
    const Bits size = (Bits)(p * p + d * d) >> 52 & 0x7FF, growth = (size >> 1) - 511;
    const Values shrink = (Values)((1023 - growth) << 52);
    p *= shrink, d *= shrink, twos += growth;
    scale = (Values)((((twos + 1023) & 0x7FF) << 52) & (twos > least));
  }
};

// l_m(x) over its value at x = 0, or its differences, for one argument in each row.
template <typename T>
void functions(const double* x, double alpha, bool differenced, Rows<T> out) {
  using V = Vector<T>;
  constexpr size_t halves = Doubles<T>::halves, width = LANES<T, V> / halves;
  in_groups<V>(out, [&](size_t row, size_t count) {
    const Rows<T> rows = out.from(row, count);
    Recurrence state[halves] = {};
    for (size_t i = 0; i < halves * width; ++i)
      state[i / width].start(i % width, i < rows.count ? x[row + i] : 0, rows.length);
    store_columns<V>(rows, [&](size_t m) LAGUERRE_FLAT {
      const double order = double(int64_t(m)), inverse = 1 / (order + alpha + 1);
      Doubles<T> values;
      LAGUERRE_UNROLL
      for (size_t i = 0; i < halves; ++i) {
        Recurrence& recurrence = state[i];
        if (m % 8 == 0) recurrence.rescale(sizeof(T) == 4 ? -90 : -1000);
        values.half[i] = (differenced ? recurrence.d : recurrence.p) * recurrence.scale;
        recurrence.d = (order * recurrence.d - recurrence.x * recurrence.p) * inverse;
        recurrence.p += recurrence.d;
      }
      return values.rounded();
    });
  });
}

template <typename T>
void running_sums(Sums sums, Rows<const T> in, Rows<T> out) {
  using V = Vector<T>;
  const double sign = sums.alternates ? -1 : 1;
  in_groups<V>(out, [&](size_t row, size_t count) {
    const Rows<const T> rows = in.from(row, count);
    Doubles<T> sum = {}, less = {};
    if (sums.starts) {
      for (size_t i = 0; i < rows.count; ++i)
        less.set(i, -sums.starts[(row + i) * sums.start_stride]);
    } else {
      Doubles<T> total = {};
      load_columns<V>(rows, [&](size_t, V term)
                                LAGUERRE_FLAT { total = (Doubles<T>::of(term) += total * sign); });
      less = total * -sums.gains[0];
    }
    store_columns<V>(out.from(row, count), rows, [&](size_t m, V given) LAGUERRE_FLAT {
      const Doubles<T> term = Doubles<T>::of(given);
      sum = (Doubles<T>(term) += sum * sign);
      return (((term * -0.5) += sum) * sums.gains[m] += less).rounded();
    });
  });
}

// The sum of each row's squares.
template <typename T>
void energies(Rows<const T> in, double* out) {
  using V = Vector<T>;
  const auto add = [](Doubles<T>& sum, V given) LAGUERRE_FLAT {
    const Doubles<T> values = Doubles<T>::of(given);
    for (size_t i = 0; i < sum.halves; ++i) sum.half[i] += values.half[i] * values.half[i];
  };
  if (in.step != 1 || in.parts != 1) {
    return in_groups<V>(in, [&](size_t row, size_t count) {
      const Rows<const T> rows = in.from(row, count);
      Doubles<T> sum = {};
      load_columns<V>(rows, [&](size_t, V values) LAGUERRE_FLAT { add(sum, values); });
      for (size_t i = 0; i < rows.count; ++i) out[row + i] = sum.lane(i);
    });
  }
  for (size_t row = 0; row < in.count; ++row) {
    Doubles<T> sum = {};
    size_t m = 0;
    for (V values; m + LANES<T, V> <= in.length; m += LANES<T, V>)
      exchange(in[row] + m, values), add(sum, values);
    out[row] = 0;
    for (; m < in.length; ++m) out[row] += double(in[row][m]) * in[row][m];
    for (size_t i = 0; i < LANES<T, V>; ++i) out[row] += sum.lane(i);
  }
}

}  // namespace
}  // namespace laguerre
