// Vectors with one trace in each lane, and the transposes between them and rows.

#pragma once

#include <utility>

#include "tables.h"

namespace laguerre {
namespace {

template <typename T>
struct Widest {
  typedef T type __attribute__((vector_size(VECTOR_BYTES)));
};

template <typename T>
using Vector = typename Widest<T>::type;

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

template <size_t Block, typename V, size_t Lanes>
LAGUERRE_INLINE void swap_blocks(V (&tile)[Lanes]) {
  if constexpr (Block < Lanes) {
    constexpr auto lanes = std::make_index_sequence<Lanes>();
    LAGUERRE_UNROLL
    for (size_t i = 0; i < Lanes; ++i) {
      if (i & Block) continue;
      const V a = tile[i], b = tile[i + Block];
      tile[i] = shuffled<deal<Lanes, Block, 0>>(a, b, lanes);
      tile[i + Block] = shuffled<deal<Lanes, Block, 1>>(a, b, lanes);
    }
    swap_blocks<2 * Block>(tile);
  }
}

// First within pieces of 16 bytes, where shuffles are cheap, and then the pieces themselves.
template <typename T, typename V, size_t Lanes>
LAGUERRE_INLINE void transpose(V (&tile)[Lanes]) {
  if constexpr (Lanes > 1) {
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
    swap_blocks<piece>(tile);
  }
}

// How far ahead of a load or a store its row is fetched, in bytes.
constexpr size_t AHEAD = 256;

// Calls take(column, values) for each column of up to one row for each lane, in order.
// Empty lanes repeat the last row.
template <typename V, typename T, typename Take>
LAGUERRE_INLINE void load_columns(Rows<const T> rows, Take take) {
  constexpr size_t lanes = LANES<T, V>;
  const T* from[lanes];
  for (size_t i = 0; i < lanes; ++i) from[i] = rows[i < rows.count ? i : rows.count - 1];
  size_t column = 0;
  for (; column + lanes <= rows.length; column += lanes) {
    V tile[lanes];
    LAGUERRE_UNROLL
    for (size_t i = 0; i < lanes; ++i) {
      __builtin_memcpy(&tile[i], from[i] + column, sizeof(V));
      if (lanes > 1) __builtin_prefetch((const void*)(uintptr_t(from[i] + column) + AHEAD), 0, 2);
    }
    transpose<T>(tile);
    LAGUERRE_UNROLL
    for (size_t i = 0; i < lanes; ++i) take(column + i, tile[i]);
  }
  if constexpr (lanes > 1) {
    for (; column < rows.length; ++column) {
      V values = {};
      for (size_t i = 0; i < lanes; ++i) values[i] = from[i][column];
      take(column, values);
    }
  }
}

// Fills each column of up to one row for each lane with give(column), in order.
template <typename V, typename T, typename Give>
LAGUERRE_INLINE void store_columns(Rows<T> rows, Give give) {
  constexpr size_t lanes = LANES<T, V>;
  size_t column = 0;
  for (; column + lanes <= rows.length; column += lanes) {
    V tile[lanes];
    LAGUERRE_UNROLL
    for (size_t i = 0; i < lanes; ++i) tile[i] = give(column + i);
    transpose<T>(tile);
    LAGUERRE_UNROLL
    for (size_t i = 0; i < lanes; ++i) {
      if (i >= rows.count) continue;
      __builtin_memcpy(rows[i] + column, &tile[i], sizeof(V));
      if (lanes > 1) __builtin_prefetch((const void*)(uintptr_t(rows[i] + column) + AHEAD), 1, 2);
    }
  }
  if constexpr (lanes > 1) {
    for (; column < rows.length; ++column) {
      const V values = give(column);
      for (size_t i = 0; i < rows.count; ++i) rows[i][column] = values[i];
    }
  }
}

}  // namespace
}  // namespace laguerre
