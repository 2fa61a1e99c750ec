// The Python module: it picks an instruction set, checks each call, and releases the GIL.

#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>

#include <chrono>
#include <thread>
#include <type_traits>
#include <utility>

#include "checked.h"

namespace laguerre {
namespace {

using namespace nb::literals;

constexpr int INTERFACE = 4;  // as in _compiled.py, which refuses a stale build
constexpr size_t ALIGNMENT = 64, CACHED_BYTES = 8 << 20;

// Runs the work without the GIL. Python ends a daemon thread that asks for it back after the
// interpreter has begun to exit, by unwinding its stack, and that would abort the process in any
// noexcept frame. So such a thread sleeps instead.
template <typename Work>
void without_gil(Work work) {
  struct Sleeper {
    bool unwinding = true;
    ~Sleeper() {
      while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } sleeper;
  PyThreadState* state = PyEval_SaveThread();
  work();
  PyEval_RestoreThread(state);
  sleeper.unwinding = false;
}

// The instruction sets that this processor runs, the widest first.
std::vector<std::pair<std::string, const InstructionSet*>> runnable() {
  std::vector<std::pair<std::string, const InstructionSet*>> sets;
#ifdef LAGUERRE_X86
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef LAGUERRE_EMULATE_AVX512
  sets.emplace_back("avx512", &avx512);
#else
  if (has_avx2 && __builtin_cpu_supports("avx512f")) sets.emplace_back("avx512", &avx512);
#endif
  if (has_avx2) sets.emplace_back("avx2", &avx2);
#endif
  sets.emplace_back("baseline", &baseline);
  return sets;
}

const InstructionSet& named(const std::string& name) {
  static const auto sets = runnable();
  for (const auto& [set_name, set] : sets)
    if (set_name == name) return *set;
  throw std::invalid_argument("this processor has no instruction set " + name);
}

template <typename T>
const Kernels<T>& kernels_of(const std::string& name) {
  if constexpr (std::is_same_v<T, float>)
    return named(name).in_float;
  else
    return named(name).in_double;
}

template <typename T>
using Matrix = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;
template <typename T>
using Flat = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

template <typename T>
Rows<T> rows_of(const Matrix<T>& array) {
  require(array.size() == 0 || array.shape(1) == 1 || array.stride(1) == 1, "contiguous rows");
  require(reinterpret_cast<uintptr_t>(array.data()) % sizeof(T) == 0, "aligned values");
  return {array.data(), array.shape(0), array.shape(1), ptrdiff_t(array.stride(0))};
}

// Real or complex rows in any layout, of which only the dtype is still to be checked.
using Input = nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>;
using Result = nb::ndarray<nb::ndim<2>, nb::device::cpu>;

template <typename T, typename Array>
Rows<T> any_rows(const Array& array) {
  using Real = std::remove_const_t<T>;
  const size_t parts = array.dtype() == nb::dtype<Real>() ? 1 : 2;
  const nb::dlpack::dtype complex = {uint8_t(nb::dlpack::dtype_code::Complex), 16 * sizeof(T), 1};
  require(parts == 1 || array.dtype() == complex, "arrays of its tables' precision");
  require(reinterpret_cast<uintptr_t>(array.data()) % sizeof(T) == 0, "aligned values");
  return {static_cast<T*>(array.data()),
          parts * array.shape(0),
          array.shape(1),
          ptrdiff_t(array.stride(0)) * ptrdiff_t(parts),
          ptrdiff_t(array.stride(1)) * ptrdiff_t(parts),
          parts,
          array.nbytes() > CACHED_BYTES};
}

// The rows of an optional argument. None gives no rows, and an array's must match the output's.
template <typename T>
Rows<const T> rows_beside(const std::optional<Input>& array, Rows<T> out) {
  if (!array) return {};
  const Rows<const T> rows = any_rows<const T>(*array);
  require(rows.count == out.count, "as many rows in each array");
  return rows;
}

const double* doubles(const Flat<const double>& values, size_t count) {
  require(
      values.size() == count && reinterpret_cast<uintptr_t>(values.data()) % sizeof(double) == 0,
      "an aligned float64 for each row or column");
  return values.data();
}

void* aligned(Flat<uint8_t> scratch, size_t needed) {
  require(scratch.size() >= needed, "more scratch memory");
  return scratch.data() + -reinterpret_cast<uintptr_t>(scratch.data()) % ALIGNMENT;
}

template <typename T>
class Transform {
 public:
  Transform(const std::string& instruction_set, nb::handle tables)
      : kernels_(kernels_of<T>(instruction_set)), tables_(tables) {}

  size_t lanes() const { return kernels_.lanes; }
  size_t bytes() const { return tables_.bytes(); }

  size_t scratch_bytes(bool wide, size_t n_out) const {
    const Chain<T>& chain = tables_.chain;
    const size_t n_times = chain.ending == Ending::times ? n_out : 0;
    return scratch_values(chain, std::max(chain.n_samples, n_times), wide ? lanes() : 1) *
               sizeof(T) +
           ALIGNMENT;
  }

  void to_terms(Input given, Result result, Flat<uint8_t> scratch, bool wide) const {
    const Chain<T>& chain = tables_.chain;
    const Rows<T> out = any_rows<T>(result);
    const Rows<const T> in = rows_beside(given, out);
    require(in.length == chain.n_samples && out.length == chain.n_terms,
            "arrays of the shapes that its tables are for");
    const bool one_band = chain.n_bands == 1 && chain.bands->n_samples == chain.n_samples;
    const bool general = chain.ending == Ending::samples && !chain.sample_scales;
    require(chain.ending != Ending::times && (chain.sums_first ? general : one_band),
            "one band of all samples, or the bands of a general inverse");
    void* memory = aligned(scratch, scratch_bytes(wide, 0));
    without_gil([&] { kernels_.to_terms(chain, in, out, memory, wide); });
  }

  void from_terms(Input given, Result result, Flat<uint8_t> scratch, bool wide,
                  std::optional<Flat<const double>> times) const {
    const Chain<T>& chain = tables_.chain;
    const Rows<T> out = any_rows<T>(result);
    const Rows<const T> in = rows_beside(given, out);
    require(times.has_value() == (chain.ending == Ending::times),
            "times only where its tables are for them");
    require(in.length == chain.n_terms && out.length && (times || out.length == chain.n_samples),
            "arrays of the shapes that its tables are for");
    const double* x = times ? doubles(*times, out.length) : nullptr;
    void* memory = aligned(scratch, scratch_bytes(wide, out.length));
    without_gil([&] { kernels_.from_terms(chain, in, out, x, memory, wide); });
  }

  // `passed` has one entry for each row, or two for a complex one.
  void shortcut(Input given, Result result, Flat<uint8_t> scratch, bool wide,
                Flat<bool> passed) const {
    const Chain<T>& chain = tables_.chain;
    const Rows<T> out = any_rows<T>(result);
    const Rows<const T> in = rows_beside(given, out);
    require(tables_.shortcut.head, "the tables of a shortcut");
    require(
        in.length == chain.n_terms && out.length == chain.n_samples && passed.size() == in.count,
        "arrays of the shapes that its tables are for");
    void* memory = aligned(scratch, scratch_bytes(wide, 0));
    without_gil(
        [&] { kernels_.shortcut(chain, tables_.shortcut, in, out, passed.data(), memory, wide); });
  }

 private:
  const Kernels<T>& kernels_;
  const CheckedChain<T> tables_;
};

template <typename T>
class Filter {
 public:
  Filter(const std::string& instruction_set, nb::handle tables)
      : kernels_(kernels_of<T>(instruction_set)), tables_(tables) {}

  size_t lanes() const { return kernels_.lanes; }
  size_t bytes() const { return tables_.bytes(); }

  size_t scratch_bytes(bool wide, size_t = 0) const {
    return scratch_values(tables_.convolution, wide ? lanes() : 1) * sizeof(T) + ALIGNMENT;
  }

  void run(Input given, Result result, Flat<uint8_t> scratch, bool wide, std::optional<Input> added,
           std::optional<Input> row_kernels) const {
    const Convolution<T>& tables = tables_.convolution;
    const Rows<T> out = any_rows<T>(result);
    const Rows<const T> in = rows_beside(given, out), base = rows_beside(added, out),
                        kernels = rows_beside(row_kernels, out);
    const size_t length = 2 * tables.fft.points;
    require(row_kernels.has_value() == !tables.response,
            "kernels in its tables or in the call, and not both");
    require(in.length <= length && kernels.length <= length && out.length <= length + tables.offset,
            "rows no longer than its FFT");
    void* memory = aligned(scratch, scratch_bytes(wide));
    without_gil([&] { kernels_.convolve(tables, in, kernels, base, out, memory, wide); });
  }

 private:
  const Kernels<T>& kernels_;
  const CheckedConvolution<T> tables_;
};

template <typename T>
void functions(const std::string& instruction_set, Flat<const double> given, Result result,
               double alpha, bool differenced) {
  const auto work = kernels_of<T>(instruction_set).functions;
  const Rows<T> out = any_rows<T>(result);
  const double* x = doubles(given, out.count);
  require(alpha >= 0, "an alpha of at least 0");
  without_gil([&] { work(x, alpha, differenced, out); });
}

template <typename T>
void running_sums(const std::string& instruction_set, Input given, Result result, bool alternates,
                  Flat<const double> gains, std::optional<Flat<const double>> starts) {
  const auto work = kernels_of<T>(instruction_set).running_sums;
  const Rows<T> out = any_rows<T>(result);
  const Rows<const T> in = rows_beside(given, out);
  require(out.length && in.length <= out.length, "an output as long as the input");
  const bool each = starts && starts->size() > 1;
  const Sums sums = {alternates, doubles(gains, out.length),
                     starts ? doubles(*starts, each ? out.count : 1) : nullptr, each};
  without_gil([&] { work(sums, in, out); });
}

template <typename T>
void energies(const std::string& instruction_set, Input given, Flat<double> out) {
  const auto work = kernels_of<T>(instruction_set).energies;
  const Rows<const T> in = any_rows<const T>(given);
  doubles(Flat<const double>(out), in.count);
  without_gil([&] { work(in, out.data()); });
}

template <typename T>
void peaks(const std::string& instruction_set, Matrix<const T> values, Flat<T> out) {
  const auto find = kernels_of<T>(instruction_set).peaks;
  const Rows<const T> rows = rows_of(values);
  require(out.size() == rows.count && reinterpret_cast<uintptr_t>(out.data()) % sizeof(T) == 0,
          "an aligned output for each row");
  without_gil([&] { find(rows, out.data()); });
}

template <auto Function, typename From, typename To>
void convert(const std::string& instruction_set, Matrix<const From> given, Matrix<To> result,
             bool ibm, bool swap) {
  const auto work = named(instruction_set).*Function;
  const Rows<const From> in = rows_of(given);
  const Rows<To> out = rows_of(result);
  require(in.count == out.count && in.length * sizeof(From) == out.length * sizeof(To),
          "four bytes for each sample");
  without_gil([&] { work(in, out, ibm, swap); });
}

template <typename T>
void define(nb::module_& parent, const char* name) {
  nb::module_ module = parent.def_submodule(name);
  const auto given = "given"_a.noconvert(), out = "out"_a.noconvert();
  const auto scratch = "scratch"_a.noconvert();
  const auto optional = [](const char* keyword) {
    return nb::arg(keyword).noconvert() = nb::none();
  };
  nb::class_<Transform<T>>(module, "Transform")
      .def(nb::init<const std::string&, nb::handle>())
      .def_prop_ro("lanes", &Transform<T>::lanes)
      .def_prop_ro("nbytes", &Transform<T>::bytes)
      .def("scratch_bytes", &Transform<T>::scratch_bytes, "wide"_a, "n_out"_a = 0)
      .def("to_terms", &Transform<T>::to_terms, given, out, scratch, "wide"_a)
      .def("from_terms", &Transform<T>::from_terms, given, out, scratch, "wide"_a,
           optional("times"))
      .def("shortcut", &Transform<T>::shortcut, given, out, scratch, "wide"_a,
           "passed"_a.noconvert());
  nb::class_<Filter<T>>(module, "Filter")
      .def(nb::init<const std::string&, nb::handle>())
      .def_prop_ro("lanes", &Filter<T>::lanes)
      .def_prop_ro("nbytes", &Filter<T>::bytes)
      .def("scratch_bytes", &Filter<T>::scratch_bytes, "wide"_a, "n_out"_a = 0)
      .def("run", &Filter<T>::run, given, out, scratch, "wide"_a, optional("base"),
           optional("kernels"));
  module.def("functions", &functions<T>, "instruction_set"_a, given, out, "alpha"_a,
             "differenced"_a);
  module.def("running_sums", &running_sums<T>, "instruction_set"_a, given, out, "alternates"_a,
             "gains"_a.noconvert(), optional("starts"));
  module.def("energies", &energies<T>, "instruction_set"_a, given, out);
  parent.def("peaks", &peaks<T>, "instruction_set"_a, given, out);
}

}  // namespace
}  // namespace laguerre

NB_MODULE(_kernel, module) {
  using namespace laguerre;
  nb::set_leak_warnings(false);  // a plan that lives until the interpreter exits is no leak
  module.attr("INTERFACE") = INTERFACE;
  nb::list names;
  for (const auto& set : runnable()) names.append(set.first);
  module.attr("INSTRUCTION_SETS") = nb::tuple(names);
  define<float>(module, "float32");
  define<double>(module, "float64");
  const auto given = "given"_a.noconvert(), out = "out"_a.noconvert();
  module.def("decode", &convert<&InstructionSet::decode, uint8_t, float>, "instruction_set"_a,
             given, out, "ibm"_a, "swap"_a);
  module.def("encode", &convert<&InstructionSet::encode, float, uint8_t>, "instruction_set"_a,
             given, out, "ibm"_a, "swap"_a);
}
