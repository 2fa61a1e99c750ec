// Vectors with one trace in each lane, and the transposes between them and rows.

#pragma once

#ifdef __AVX512F__
#include <immintrin.h>
#endif

#include <type_traits>
#include <utility>

#include "tables.h"

#define LAGUERRE_FLAT __attribute__((always_inline))
#define LAGUERRE_STAGE __attribute__((noinline))  // so that a profile names each one

namespace laguerre {
namespace {

template <typename T, size_t Bytes>
struct Packed {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <typename T>
using Vector = typename Packed<T, VECTOR_BYTES>::type;

template <typename T, typename V>
constexpr size_t LANES = sizeof(V) / sizeof(T);

// Lane i of the result is lane Pick(i) of a and b laid end to end.
template <size_t (*Pick)(size_t), typename V, size_t... I>
LAGUERRE_INLINE V shuffled(V a, V b, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick(I)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick(I)...});
#endif
}

// Interleaves the lower or upper halves of each piece of Piece lanes.
template <size_t Lanes, size_t Piece, size_t Upper>
constexpr size_t zip(size_t i) {
  return i / Piece * Piece + Upper * Piece / 2 + i % Piece / 2 + i % 2 * Lanes;
}

// Takes the even or the odd blocks of Block lanes, from each vector in turn.
template <size_t Lanes, size_t Block, size_t Odd>
constexpr size_t deal(size_t i) {
  return (i & ~Block) + Odd * Block + (i & Block ? Lanes : 0);
}

// Part of a transpose. Vector i holds row i, whose elements fill Parts lanes each.
template <size_t Block, size_t Parts, typename V, size_t Count>
LAGUERRE_INLINE void swap_blocks(V (&tile)[Count]) {
  constexpr size_t n = Count * Parts, apart = Block / Parts;
  if constexpr (Block < n) {
    LAGUERRE_UNROLL
    for (size_t i = 0; i < Count; ++i) {
      if (i & apart) continue;
      const V a = tile[i], b = tile[i + apart];
      tile[i] = shuffled<deal<n, Block, 0>>(a, b, std::make_index_sequence<n>());
      tile[i + apart] = shuffled<deal<n, Block, 1>>(a, b, std::make_index_sequence<n>());
    }
    swap_blocks<2 * Block, Parts>(tile);
  }
}

// Transposes first within pieces of 16 bytes, where shuffles are cheap, and then the pieces.
template <typename T, size_t Parts, typename V, size_t Lanes>
LAGUERRE_INLINE void transpose(V (&tile)[Lanes]) {
  if constexpr (Parts > 1) {
    swap_blocks<Parts, Parts>(tile);
  } else {
    constexpr size_t piece = 16 / sizeof(T);
    constexpr auto lanes = std::make_index_sequence<Lanes>();
    LAGUERRE_UNROLL
    for (size_t round = 1; round < piece; round *= 2) {
      V next[Lanes];
      LAGUERRE_UNROLL
      for (size_t i = 0; i < Lanes; i += 2) {
        const size_t from = i / piece * piece + i % piece / 2;
        next[i] = shuffled<zip<Lanes, piece, 0>>(tile[from], tile[from + piece / 2], lanes);
        next[i + 1] = shuffled<zip<Lanes, piece, 1>>(tile[from], tile[from + piece / 2], lanes);
      }
      LAGUERRE_UNROLL
      for (size_t i = 0; i < Lanes; ++i) tile[i] = next[i];
    }
    swap_blocks<piece, 1>(tile);
  }
}

// One float64 for each lane of a Vector<T>, in vectors that the processor has.
template <typename T>
struct Doubles {
  static constexpr size_t halves = sizeof(double) / sizeof(T);
  Vector<double> half[halves];

  LAGUERRE_INLINE Doubles of(Vector<T> values) {
    Doubles result;
    const auto wide = __builtin_convertvector(values, typename Packed<double, sizeof result>::type);
    __builtin_memcpy(&result, &wide, sizeof result);
    return result;
  }

  LAGUERRE_FLAT Vector<T> rounded() const {
    typename Packed<double, sizeof half>::type wide;
    __builtin_memcpy(&wide, half, sizeof half);
    return __builtin_convertvector(wide, Vector<T>);
  }

  LAGUERRE_FLAT Doubles& operator+=(const Doubles& other) {
    for (size_t i = 0; i < halves; ++i) half[i] += other.half[i];
    return *this;
  }

  LAGUERRE_FLAT Doubles operator*(double factor) const {
    Doubles result;
    for (size_t i = 0; i < halves; ++i) result.half[i] = half[i] * factor;
    return result;
  }

  double lane(size_t i) const { return half[i / (VECTOR_BYTES / 8)][i % (VECTOR_BYTES / 8)]; }
  void set(size_t i, double value) { half[i / (VECTOR_BYTES / 8)][i % (VECTOR_BYTES / 8)] = value; }
};

constexpr size_t CHUNK = 64;          // columns that change places at once
constexpr size_t BYTES_AHEAD = 256;   // by which a row is fetched before it is needed
constexpr size_t COLUMNS_AHEAD = 24;  // in place of BYTES_AHEAD, where columns lie far apart

template <typename T>
LAGUERRE_INLINE void fetch_ahead(T* at, ptrdiff_t bytes) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(at) + bytes), !std::is_const_v<T>, 2);
}

// Copies from a row to a vector if T is const, and otherwise from the vector to the row.
template <typename T, typename V>
LAGUERRE_INLINE void exchange(T* row, V& values) {
  if constexpr (std::is_const_v<T>)
    __builtin_memcpy(&values, row, sizeof values);
  else
    __builtin_memcpy(row, &values, sizeof values);
}

// `exchange` for a stream of rows. A whole cache line is written without being read first.
template <typename T, typename V>
LAGUERRE_INLINE void exchange_next(T* row, V& values, [[maybe_unused]] bool streams,
                                   ptrdiff_t bytes_ahead) {
#ifdef __AVX512F__
  if constexpr (!std::is_const_v<T>)
    if (streams && uintptr_t(row) % 64 == 0) return _mm512_stream_ps((float*)row, (__m512)values);
#endif
  exchange(row, values);
  fetch_ahead(row, bytes_ahead);
}

// Reads or writes whole tiles, where each row's values are adjacent. It returns the columns done.
template <size_t Parts, typename T, typename V>
LAGUERRE_INLINE size_t exchange_tiles(Rows<T> rows, size_t count, V* columns) {
  constexpr size_t side = LANES<T, V> / Parts;
  constexpr bool reads = std::is_const_v<T>;
  const size_t last = (rows.count - 1) / Parts;
  size_t done = 0;
  for (; done + side <= count; done += side) {
    V tile[side];
    if (!reads) {
      LAGUERRE_UNROLL
      for (size_t i = 0; i < side; ++i) tile[i] = columns[done + i];
      transpose<T, Parts>(tile);
    }
    T* row = rows.data + done * Parts;
    LAGUERRE_UNROLL
    for (size_t i = 0; i < side; ++i) {
      if (reads || i <= last)
        exchange_next(row, tile[i], rows.streams && rows.stride * sizeof(T) % 64 == 0, BYTES_AHEAD);
      if (i < last) row += rows.stride;
    }
    if (reads) {
      transpose<T, Parts>(tile);
      LAGUERRE_UNROLL
      for (size_t i = 0; i < side; ++i) columns[done + i] = tile[i];
    }
  }
  return done;
}

// Reads or writes `count` columns from `first`, of up to one row for each lane. Lanes without a row
// hold zeros or repeat another.
template <typename T, typename V>
__attribute__((noinline)) void exchange_columns(Rows<T> rows, size_t first, size_t count,
                                                V* columns) {
  constexpr size_t lanes = LANES<T, V>;
  rows.data += ptrdiff_t(first) * rows.step;
  size_t done = 0;
  if (rows.count == lanes && rows.stride == ptrdiff_t(rows.parts)) {  // the lanes lie side by side
    for (; done < count; ++done) {
      T* at = rows.data + ptrdiff_t(done) * rows.step;
      exchange_next(at, columns[done], rows.streams && rows.step * sizeof(T) % 64 == 0,
                    ptrdiff_t(COLUMNS_AHEAD * sizeof(T)) * rows.step + sizeof(V) - 1);
    }
  } else if (rows.step == ptrdiff_t(rows.parts)) {
    done = rows.parts == 1 ? exchange_tiles<1>(rows, count, columns)
                           : exchange_tiles<2>(rows, count, columns);
  }
  for (; done < count; ++done) {
    std::remove_const_t<T> values[lanes] = {};
    if (!std::is_const_v<T>) __builtin_memcpy(values, &columns[done], sizeof values);
    for (size_t i = 0; i < rows.count; ++i)
      exchange(rows[i] + ptrdiff_t(done) * rows.step, values[i]);
    if (std::is_const_v<T>) __builtin_memcpy(&columns[done], values, sizeof values);
  }
}

// Calls work(first, count) on chunks of the columns from `first`. After the first chunk they start
// on a cache line, where the rows allow.
template <typename T, typename Work>
LAGUERRE_INLINE void in_chunks(Rows<T> rows, size_t first, Work work) {
  const size_t to_line =
      -(uintptr_t(rows.data) + first * rows.step * sizeof(T)) % 64 / (rows.parts * sizeof(T));
  size_t size = to_line && rows.step == ptrdiff_t(rows.parts) && rows.stride * sizeof(T) % 64 == 0
                    ? to_line
                    : CHUNK;
  for (; first < rows.length; first += size, size = CHUNK)
    work(first, rows.length - first < size ? rows.length - first : size);
}

// Calls take(column, values) for each column, in order.
template <typename V, typename T, typename Take>
LAGUERRE_INLINE void load_columns(Rows<const T> rows, Take take) {
  if constexpr (LANES<T, V> == 1) {
    for (size_t i = 0; i < rows.length; ++i) take(i, rows.data[ptrdiff_t(i) * rows.step]);
  } else {
    in_chunks(rows, 0, [&](size_t first, size_t count) LAGUERRE_FLAT {
      V columns[CHUNK];
      exchange_columns(rows, first, count, columns);
      for (size_t i = 0; i < count; ++i) take(first + i, columns[i]);
    });
  }
}

// Fills each column with give(column, that column of `base`), in order. Past its end that is zero.
template <typename V, typename T, typename Give>
LAGUERRE_INLINE void store_columns(Rows<T> rows, Rows<const T> base, Give give) {
  if constexpr (LANES<T, V> == 1) {
    if (rows.step == 1 && !base.length) {
      T* __restrict row = rows.data;
      for (size_t i = 0; i < rows.length; ++i) row[i] = give(i, 0);
      return;
    }
    for (size_t i = 0; i < rows.length; ++i)
      rows.data[ptrdiff_t(i) * rows.step] =
          give(i, i < base.length ? base.data[ptrdiff_t(i) * base.step] : 0);
  } else {
    in_chunks(rows, 0, [&](size_t first, size_t count) LAGUERRE_FLAT {
      V columns[CHUNK];
      const size_t left = base.length > first ? base.length - first : 0,
                   known = left < count ? left : count;
      if (known) exchange_columns(base, first, known, columns);
      for (size_t i = 0; i < known; ++i) columns[i] = give(first + i, columns[i]);
      for (size_t i = known; i < count; ++i) columns[i] = give(first + i, V{});
      exchange_columns(rows, first, count, columns);
    });
  }
}

template <typename V, typename T, typename Give>
LAGUERRE_INLINE void store_columns(Rows<T> rows, Give give) {
  store_columns<V>(rows, Rows<const T>{}, [&](size_t i, V) LAGUERRE_FLAT { return give(i); });
}

// Calls work(V{}), with V a vector of traces or a single one.
template <typename T, typename Work>
LAGUERRE_INLINE void with_lanes(bool wide, Work work) {
  wide ? work(Vector<T>{}) : work(T{});
}

// Calls work(first, count) on groups of rows that fill the lanes. Where the rows of `lead` lie side
// by side, the first group is cut so that the others fill whole cache lines.
template <typename V, typename T, typename Work>
LAGUERRE_INLINE void in_groups(Rows<T> lead, Work work) {
  constexpr size_t lanes = LANES<T, V>;
  const size_t to_line = -uintptr_t(lead.data) % sizeof(V) / sizeof(T);
  const bool cuts = lead.stride == ptrdiff_t(lead.parts) && lead.step % ptrdiff_t(lanes) == 0 &&
                    to_line && to_line % 2 == 0 && lead.count > 8 * lanes;
  for (size_t row = 0, size = cuts ? to_line : lanes; row < lead.count; row += size, size = lanes)
    work(row, size);
#ifdef __AVX512F__
  _mm_sfence();  // streamed writes are otherwise not ordered
#endif
}

}  // namespace
}  // namespace laguerre
