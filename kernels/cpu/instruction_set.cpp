// Compiled once for each instruction set, which INSTRUCTION_SET names and VECTOR_BYTES sizes.
//
// All code in it has internal linkage. Otherwise the linker could pick a function's AVX copy for a
// processor that cannot run it.

#include "chain.h"
#include "convolution.h"
#include "recurrences.h"
#include "samples.h"
#include "shortcut.h"

namespace laguerre {

template <typename T>
static constexpr Kernels<T> kernels = {LANES<T, Vector<T>>, to_terms<T>, from_terms<T>,
                                       shortcut<T>,         convolve<T>, functions<T>,
                                       running_sums<T>,     energies<T>, peaks<T>};

const InstructionSet INSTRUCTION_SET = {kernels<float>, kernels<double>, decode, encode};

}  // namespace laguerre
