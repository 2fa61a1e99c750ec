// Single passes over samples: IBM floats, byte swaps, and the search for values that are not
// finite.

#pragma once

#include <type_traits>

#include "tables.h"

namespace laguerre {
namespace {

template <typename To, typename From>
LAGUERRE_INLINE To bits_as(From value) {
  To result;
  __builtin_memcpy(&result, &value, sizeof result);
  return result;
}

// The largest magnitude in each row. Without their sign, the bits of NaN rank above infinity's.
template <typename T>
void peaks(Rows<const T> rows, T* out) {
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  constexpr Bits unsigned_part = Bits(~std::make_unsigned_t<Bits>(0) >> 1);
  using Run = typename Packed<Bits, VECTOR_BYTES>::type;
  constexpr size_t run = LANES<Bits, Run>,
                   together = 8;  // memory serves several streams faster than one
  for (size_t first = 0; first < rows.count; first += together) {
    const size_t count = rows.count - first < together ? rows.count - first : together;
    Run peaks[together] = {};
    size_t done = 0;
    for (; done + run <= rows.length; done += run)
      for (size_t row = 0; row < count; ++row) {
        Run magnitudes;
        exchange(rows[first + row] + done, magnitudes);
        magnitudes &= unsigned_part;
        peaks[row] = magnitudes > peaks[row] ? magnitudes : peaks[row];
      }
    for (size_t row = 0; row < count; ++row) {
      Bits peak = 0;
      const auto take = [&](Bits magnitude) { peak = magnitude > peak ? magnitude : peak; };
      for (size_t i = 0; i < run; ++i) take(peaks[row][i]);
      for (size_t i = done; i < rows.length; ++i)
        take(bits_as<Bits>(rows[first + row][i]) & unsigned_part);
      out[first + row] = bits_as<T>(peak);
    }
  }
}

// ±fraction·16^(exponent − 64). The scale's square root is a power of two that a float holds.
LAGUERRE_INLINE uint32_t from_ibm(uint32_t word) {
  const uint32_t exponent = word & 0x7F000000;
  const uint32_t root = (exponent > (7u << 24) ? exponent : 7u << 24) - (13u << 23);
  const float half_way = float(int32_t(word & 0xFFFFFF)) * bits_as<float>(root);
  return bits_as<uint32_t>(half_way * bits_as<float>(root | (word & 0x80000000)));
}

// The nearest IBM float to a finite one, with ties to even.
LAGUERRE_INLINE uint32_t to_ibm(uint32_t word) {
  const uint32_t magnitude = word & 0x7FFFFFFF;
  // A denormal is its own bits times 2^-149, which as a float is normal.
  const uint32_t denormal = 0u - (magnitude < 0x800000);
  const uint32_t normal =
      (bits_as<uint32_t>(float(int32_t(magnitude))) & denormal) | (magnitude & ~denormal);
  const uint32_t power = (normal >> 23) + 133 - (149 & denormal);
  const uint32_t wide = ((normal & 0x7FFFFF) | 0x800000) << (power & 3);
  const uint32_t fraction = (wide + 3 + (wide >> 3 & 1)) >> 3;
  return ((word & 0x80000000) | power >> 2 << 24 | fraction) & (0u - (magnitude != 0));
}

template <typename From, typename To, typename Convert>
void convert_words(Rows<const From> in, Rows<To> out, Convert convert) {
  const size_t count = in.length * sizeof(From) / 4;
  for (size_t row = 0; row < in.count; ++row) {
    const char* from = reinterpret_cast<const char*>(in[row]);
    char* to = reinterpret_cast<char*>(out[row]);
    for (size_t i = 0; i < count; ++i) {
      uint32_t word;
      __builtin_memcpy(&word, from + 4 * i, 4);
      word = convert(word);
      __builtin_memcpy(to + 4 * i, &word, 4);
    }
  }
}

void decode(Rows<const uint8_t> raw, Rows<float> out, bool ibm, bool swap) {
  if (ibm && swap)
    return convert_words(raw, out, [](uint32_t w) { return from_ibm(__builtin_bswap32(w)); });
  if (ibm) return convert_words(raw, out, [](uint32_t w) { return from_ibm(w); });
  convert_words(raw, out, [=](uint32_t w) { return swap ? __builtin_bswap32(w) : w; });
}

void encode(Rows<const float> values, Rows<uint8_t> raw, bool ibm, bool swap) {
  if (ibm && swap)
    return convert_words(values, raw, [](uint32_t w) { return __builtin_bswap32(to_ibm(w)); });
  if (ibm) return convert_words(values, raw, [](uint32_t w) { return to_ibm(w); });
  convert_words(values, raw, [=](uint32_t w) { return swap ? __builtin_bswap32(w) : w; });
}

}  // namespace
}  // namespace laguerre
