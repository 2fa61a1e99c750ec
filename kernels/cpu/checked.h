// Private copies of Python's tables, with every size and index checked once.

#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#include "tables.h"

namespace laguerre {

namespace nb = nanobind;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("the kernel needs ") + what);
}

// Reads a `PackedChain`, whose fields bear the names of those in tables.h.
template <typename T>
class CheckedChain {
 public:
  explicit CheckedChain(nb::handle tables) {
    Chain<T>& c = chain_;
    c.n_samples = size(tables, "n_samples");
    c.n_terms = size(tables, "n_terms");
    c.width = size(tables, "width");
    c.grid = fourier(tables.attr("grid"));
    c.scales = copy<T, T>(tables, "scales", c.n_sums);
    require(c.n_sums == c.n_terms || c.n_sums == c.n_terms + 1, "a scale for each sum");
    require(c.n_sums <= 2 * c.grid.points, "a grid that holds all sums");
    c.before = end(tables, "before");
    c.after = end(tables, "after");
    for (nb::handle item : tables.attr("bands")) bands_.push_back(band(item));
    require(!bands_.empty(), "a band");
    c.bands = bands_.data();
    c.n_bands = bands_.size();
    const nb::object gain = tables.attr("first_gain");
    c.sums_first = !gain.is_none();
    require(!c.sums_first || nb::try_cast(gain, c.first_gain), "a number as first_gain");
  }

  CheckedChain(const CheckedChain&) = delete;
  const Chain<T>& chain() const { return chain_; }
  size_t bytes() const { return bytes_; }

 private:
  static size_t size(nb::handle owner, const char* name) {
    uint32_t value = 0;
    require(nb::try_cast(owner.attr(name), value) && value > 0, "positive sizes");
    return value;
  }

  // An array of Scalar as `count` values.
  template <typename Value, typename Scalar>
  const Value* copy(nb::handle owner, const char* name, size_t& count) {
    nb::ndarray<const Scalar, nb::c_contig, nb::device::cpu> array;
    require(nb::try_cast(owner.attr(name), array, false) && array.is_valid(),
            "contiguous tables of the right dtype");
    require(array.nbytes() % sizeof(Value) == 0, "whole entries in its tables");
    count = array.nbytes() / sizeof(Value);
    const std::shared_ptr<Value[]> values(new Value[count + SLOTS_AHEAD]());
    if (count) std::memcpy(values.get(), array.data(), array.nbytes());
    owned_.push_back(values);
    bytes_ += array.nbytes();
    return values.get();
  }

  template <typename Value>
  const Value* values(nb::handle owner, const char* name, size_t expected) {
    size_t count;
    const Value* result = copy<Value, T>(owner, name, count);
    require(count == expected, "tables of matching sizes");
    return result;
  }

  const uint32_t* indices(nb::handle owner, const char* name, size_t& count, size_t past) {
    const uint32_t* result = copy<uint32_t, uint32_t>(owner, name, count);
    require(std::all_of(result, result + count, [=](uint32_t i) { return i < past; }),
            "indices within their arrays");
    return result;
  }

  Fourier<T> fourier(nb::handle tables) {
    Fourier<T> fft;
    size_t n_slots, n_twiddles = 0, span = fft.points = size(tables, "points");
    fft.radices = indices(tables, "radices", fft.n_passes, 9);
    for (const uint32_t* radix = fft.radices; radix < fft.radices + fft.n_passes; ++radix) {
      require(*radix > 1 && (*radix < 6 || *radix == 8) && span % *radix == 0, "known radices");
      span /= *radix;
      if (span > 1) n_twiddles += span * (*radix - 1);
    }
    require(fft.n_passes > 0 && span == 1, "radices whose product is the FFT's size");
    fft.twiddles = values<Complex<T>>(tables, "twiddles", n_twiddles);
    fft.turns = values<Complex<T>>(tables, "turns", fft.points / 2 + 1);
    fft.slots = indices(tables, "slots", n_slots, 2 * fft.points);
    require(n_slots == 2 * fft.points, "a slot for each value");
    return fft;
  }

  End<T> end(nb::handle tables, const char* name) {
    nb::ndarray<nb::ro, nb::ndim<2>> matrix;
    require(nb::try_cast(tables.attr(name), matrix, false) && matrix.is_valid(),
            "a matrix for each end");
    const size_t history = matrix.shape(0), count = matrix.shape(1);
    require(history <= chain_.n_samples && count < (1u << 31), "predictions from known samples");
    return {history, count, values<T>(tables, name, history * count)};
  }

  Band<T> band(nb::handle tables) {
    Chain<T>& c = chain_;
    Band<T> band;
    size_t n_bins;
    band.period = fourier(tables.attr("period"));
    band.n_samples = size(tables, "n_samples");
    require(c.after.history <= band.n_samples && band.n_samples <= c.n_samples &&
                band.n_samples + c.before.count + c.after.count <= 2 * band.period.points,
            "a period that holds its samples");
    require(c.width <= c.grid.points, "nodes narrower than the grid");
    band.first = indices(tables, "first", band.n_nodes, c.grid.points + 2 - c.width);
    band.bins = indices(tables, "bins", n_bins, band.period.points + 1);
    require(n_bins == band.n_nodes, "a bin for each node");
    band.twists = values<Twist<T>>(tables, "twists", band.n_nodes);
    band.weights = values<T>(tables, "weights", band.n_nodes * c.width);
    for (size_t node = 0; node < band.n_nodes; ++node)
      c.top = std::max(c.top, band.first[node] + c.width);
    c.longest = std::max(c.longest, band.period.points);
    return band;
  }

  Chain<T> chain_ = {};
  std::vector<Band<T>> bands_;
  std::vector<std::shared_ptr<void>> owned_;
  size_t bytes_ = 0;
};

}  // namespace laguerre
