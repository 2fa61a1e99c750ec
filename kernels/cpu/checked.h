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

// Reads the dataclasses of packing.py, whose fields bear the names of those in tables.h.
template <typename T>
class Checked {
 public:
  Checked() = default;
  Checked(const Checked&) = delete;
  size_t bytes() const { return bytes_; }

 protected:
  static size_t size(nb::handle owner, const char* name) {
    uint32_t value = 0;
    require(nb::try_cast(owner.attr(name), value) && value > 0, "positive sizes");
    return value;
  }

  static size_t count(nb::handle owner, const char* name, size_t past) {
    uint32_t value = 0;
    require(nb::try_cast(owner.attr(name), value) && value < past, "counts within their range");
    return value;
  }

  static double number(nb::handle owner, const char* name) {
    double value = 0;
    require(nb::try_cast(owner.attr(name), value) && value - value == 0, "finite numbers");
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

  Fourier<T> complex_fourier(nb::handle tables) {
    Fourier<T> fft = {};
    size_t n_twiddles = 0, span = fft.points = size(tables, "points");
    fft.radices = indices(tables, "radices", fft.n_passes, 9);
    for (const uint32_t* radix = fft.radices; radix < fft.radices + fft.n_passes; ++radix) {
      require(*radix > 1 && (*radix < 6 || *radix == 8) && span % *radix == 0, "known radices");
      span /= *radix;
      if (span > 1) n_twiddles += span * (*radix - 1);
    }
    require(fft.n_passes > 0 && span == 1, "radices whose product is the FFT's size");
    fft.twiddles = values<Complex<T>>(tables, "twiddles", n_twiddles);
    return fft;
  }

  Fourier<T> fourier(nb::handle tables) {
    Fourier<T> fft = complex_fourier(tables);
    size_t n_slots;
    fft.turns = values<Complex<T>>(tables, "turns", fft.points / 2 + 1);
    fft.slots = indices(tables, "slots", n_slots, 2 * fft.points);
    require(n_slots == 2 * fft.points, "a slot for each value");
    return fft;
  }

 private:
  std::vector<std::shared_ptr<void>> owned_;
  size_t bytes_ = 0;
};

template <typename T>
class CheckedConvolution : public Checked<T> {
 public:
  explicit CheckedConvolution(nb::handle tables) {
    Convolution<T>& c = convolution;
    c.fft = this->complex_fourier(tables.attr("fft"));
    c.twists = this->template values<Complex<T>>(tables, "twists", c.fft.points);
    if (!tables.attr("response").is_none())
      c.response = this->template values<Complex<T>>(tables, "response", c.fft.points);
    c.form = Form(this->count(tables, "form", 4));
    c.offset = this->count(tables, "offset", 1u << 31);
    c.gain = T(this->number(tables, "gain"));
  }

  Convolution<T> convolution = {};
};

template <typename T>
class CheckedChain : public Checked<T> {
  using Checked<T>::size, Checked<T>::count, Checked<T>::number, Checked<T>::indices,
      Checked<T>::fourier;

 public:
  explicit CheckedChain(nb::handle tables) {
    Chain<T>& c = chain;
    c.n_samples = size(tables, "n_samples");
    c.n_terms = size(tables, "n_terms");
    c.width = size(tables, "width");
    c.ending = Ending(count(tables, "ending", 3));
    c.series = fourier(tables.attr("series"));
    c.scales = this->template copy<T, T>(tables, "scales", c.n_sums);
    c.differenced = count(tables, "differenced", 2);
    require(c.n_sums > 0 && c.n_sums <= c.n_terms + c.differenced,
            "no more sums than the terms use");
    require(c.n_sums <= 2 * c.series.points, "an FFT that holds all sums");
    if (!tables.attr("sample_scales").is_none()) {
      c.sample_scales = this->template values<T>(tables, "sample_scales", c.n_samples);
      require(c.ending == Ending::samples, "samples to scale");
    }
    c.before = end(tables, "before");
    c.after = end(tables, "after");
    c.sums_first = !tables.attr("first_gain").is_none();
    if (c.sums_first) c.first_gain = number(tables, "first_gain");
    require(!c.sums_first || (c.n_sums == c.n_terms && !c.differenced),
            "plain sums for the first sample");
    if (c.ending == Ending::times) window(tables);
    for (nb::handle item : tables.attr("bands")) bands_.push_back(band(item));
    require(!bands_.empty(), "a band");
    c.bands = bands_.data();
    c.n_bands = bands_.size();
    require(!c.sample_scales || (c.n_bands == 1 && c.bands->n_samples == c.n_samples),
            "one band of all samples at even angles");
    if (!tables.attr("shortcut").is_none()) read_shortcut(tables.attr("shortcut"));
  }

  Chain<T> chain = {};
  Shortcut<T> shortcut = {};  // without one, its head is null

 private:
  void read_shortcut(nb::handle tables) {
    Shortcut<T>& s = shortcut;
    require(chain.sample_scales && chain.sums_first, "an inverse at even angles for a shortcut");
    s.n_early = count(tables, "n_early", chain.n_samples + 1);
    s.reaches = indices(tables, "reaches", s.n_runs, s.n_early + 1);
    require(s.n_runs * HEAD_RUN <= chain.n_terms, "a head within the series");
    s.head = this->template values<T>(tables, "head", s.n_runs * HEAD_RUN * s.n_early);
    s.probe_step = size(tables, "probe_step");
    s.n_last = count(tables, "n_last", chain.n_terms + 1);
    s.bound = T(number(tables, "bound"));
    s.last_bound = T(number(tables, "last_bound"));
  }

  void window(nb::handle tables) {
    chain.earliest = number(tables, "earliest");
    chain.taps = count(tables, "taps", MOST_TAPS + 1);
    size_t entries;
    chain.window = this->template copy<double, double>(tables, "window", entries);
    chain.n_powers = entries / MOST_TAPS;
    require(chain.earliest >= 0 && entries % MOST_TAPS == 0, "a window of whole polynomials");
  }

  End<T> end(nb::handle tables, const char* name) {
    nb::ndarray<nb::ro, nb::ndim<2>> matrix;
    require(nb::try_cast(tables.attr(name), matrix, false) && matrix.is_valid(),
            "a matrix for each end");
    const size_t history = matrix.shape(0), predicted = matrix.shape(1);
    require(history <= chain.n_samples && predicted < (1u << 31), "predictions from known samples");
    return {history, predicted, this->template values<T>(tables, name, history * predicted)};
  }

  Band<T> band(nb::handle tables) {
    Chain<T>& c = chain;
    Band<T> band = {};
    band.n_samples = size(tables, "n_samples");
    if (c.ending != Ending::bins) band.period = fourier(tables.attr("period"));
    const size_t length = 2 * band.period.points;
    band.n_bins = c.ending == Ending::bins ? c.n_samples / 2 : band.period.points + 1;
    if (c.ending == Ending::times) {
      band.rate = number(tables, "rate");
      band.lasts = number(tables, "lasts");
      require(band.rate > 0 && band.rate * band.lasts < double(length + 1) && c.taps <= length,
              "a period that holds its times");
    } else if (c.ending == Ending::samples) {
      require(c.after.history <= band.n_samples && band.n_samples <= c.n_samples &&
                  band.n_samples + c.before.count + c.after.count <= length,
              "a period that holds its samples");
    }
    require(c.ending != Ending::bins || c.n_samples % 2 == 0, "two values for each bin");
    const bool even = c.sample_scales;
    const size_t n_points = even ? band.n_bins : c.series.points + 1;
    require(c.width < n_points, "nodes narrower than the grid");
    size_t n_links;
    band.first = indices(tables, "first", band.n_nodes, n_points + 1 - c.width);
    band.bins = indices(tables, "bins", n_links, even ? c.series.points + 1 : band.n_bins);
    require(n_links == band.n_nodes, "a bin for each node");
    band.twists = this->template values<Twist<T>>(tables, "twists", band.n_nodes);
    band.weights = this->template values<T>(tables, "weights", band.n_nodes * c.width);
    for (size_t node = 0; node < band.n_nodes; ++node)
      band.top = std::max(band.top, band.first[node] + c.width);
    for (size_t node = 0; node < band.n_nodes; ++node)
      c.top = std::max(c.top, even ? band.bins[node] + size_t(1) : band.first[node] + c.width);
    c.longest = std::max(c.longest, band.n_bins);
    return band;
  }

  std::vector<Band<T>> bands_;
};

}  // namespace laguerre
