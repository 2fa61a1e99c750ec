// Compiled once for each instruction set, which INSTRUCTION_SET names and VECTOR_BYTES sizes.
//
// All code in it has internal linkage. Otherwise the linker could pick a function's AVX copy for a
// processor that cannot run it.

#include "chain.h"
#include "samples.h"

namespace laguerre {

template <typename T>
static constexpr Kernels<T> kernels = {LANES<T, Vector<T>>, run_chain<true, T>, run_chain<false, T>,
                                       peaks<T>};

const InstructionSet INSTRUCTION_SET = {kernels<float>, kernels<double>, decode, encode};

}  // namespace laguerre
