// The Python module: it picks an instruction set, checks each call, and releases the GIL.

#include <nanobind/stl/string.h>

#include <chrono>
#include <thread>
#include <type_traits>
#include <utility>

#include "checked.h"

namespace laguerre {
namespace {

using namespace nb::literals;

constexpr int INTERFACE = 1;  // as in _compiled.py, which refuses a stale build
constexpr size_t ALIGNMENT = 64;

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

// Those that this processor runs, the widest first.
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
  for (const auto& [own, set] : sets)
    if (own == name) return *set;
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

template <typename T>
class Transform {
 public:
  Transform(const std::string& instruction_set, nb::handle tables)
      : kernels_(kernels_of<T>(instruction_set)), tables_(tables) {}

  size_t lanes() const { return kernels_.lanes; }
  size_t bytes() const { return tables_.bytes(); }

  size_t scratch_bytes(bool wide) const {
    return scratch_values(tables_.chain(), wide ? lanes() : 1) * sizeof(T) + ALIGNMENT;
  }

  template <bool ToTerms>
  void run(Matrix<const T> given, Matrix<T> result, Flat<uint8_t> scratch, bool wide) const {
    const Chain<T>& chain = tables_.chain();
    const Rows<const T> in = rows_of(given);
    const Rows<T> out = rows_of(result);
    require(in.count == out.count && in.length == (ToTerms ? chain.n_samples : chain.n_terms) &&
                out.length == (ToTerms ? chain.n_terms : chain.n_samples),
            "arrays of the shapes that its tables are for");
    require(!ToTerms || (chain.n_bands == 1 && chain.bands->n_samples == chain.n_samples),
            "one band of all samples");
    require(scratch.size() >= scratch_bytes(wide), "more scratch memory");
    uint8_t* aligned = scratch.data() + -reinterpret_cast<uintptr_t>(scratch.data()) % ALIGNMENT;
    without_gil([&] {
      (ToTerms ? kernels_.to_terms : kernels_.to_samples)(chain, in, out, aligned, wide);
    });
  }

 private:
  const Kernels<T>& kernels_;
  const CheckedChain<T> tables_;
};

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
void define(nb::module_& module, const char* name) {
  using Own = Transform<T>;
  const auto given = "given"_a.noconvert(), out = "out"_a.noconvert();
  const auto scratch = "scratch"_a.noconvert();
  nb::class_<Own>(module, name)
      .def(nb::init<const std::string&, nb::handle>())
      .def_prop_ro("lanes", &Own::lanes)
      .def_prop_ro("nbytes", &Own::bytes)
      .def("scratch_bytes", &Own::scratch_bytes)
      .def("to_terms", &Own::template run<true>, given, out, scratch, "wide"_a)
      .def("to_samples", &Own::template run<false>, given, out, scratch, "wide"_a);
  module.def("peaks", &peaks<T>, "instruction_set"_a, given, out);
}

}  // namespace
}  // namespace laguerre

NB_MODULE(_laguerre_gpu_kernel, module) {
  using namespace laguerre;
  nb::set_leak_warnings(false);  // a plan that lives until the interpreter exits is no leak
  module.attr("INTERFACE") = INTERFACE;
  nb::list names;
  for (const auto& set : runnable()) names.append(set.first);
  module.attr("INSTRUCTION_SETS") = nb::tuple(names);
  define<float>(module, "Transform32");
  define<double>(module, "Transform64");
  const auto given = "given"_a.noconvert(), out = "out"_a.noconvert();
  module.def("decode", &convert<&InstructionSet::decode, uint8_t, float>, "instruction_set"_a,
             given, out, "ibm"_a, "swap"_a);
  module.def("encode", &convert<&InstructionSet::encode, float, uint8_t>, "instruction_set"_a,
             given, out, "ibm"_a, "swap"_a);
}
