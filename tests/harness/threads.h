// CUDA's keywords and thread indices, for g++.
#include <cstddef>

#undef __global__
#undef __device__
#undef __host__
#undef __shared__
#undef __forceinline__
#undef __launch_bounds__
#define __global__
#define __device__
#define __host__
#define __shared__ static  // one block runs at a time
#define __forceinline__ inline
#define __launch_bounds__(...)

inline float __fmul_rn(float a, float b) { return a * b; }
inline double __dmul_rn(double a, double b) { return a * b; }

namespace harness {

static void* dynamic_shared;  // `extern __shared__` is rewritten to point here

struct Triple {
  unsigned x, y, z;
  size_t count() const { return size_t(x) * y * z; }
  Triple at(size_t i) const { return {unsigned(i % x), unsigned(i / x % y), unsigned(i / x / y)}; }
};

}  // namespace harness

#ifndef PER_THREAD
#define PER_THREAD
#endif
static harness::Triple gridDim, blockDim;
static PER_THREAD harness::Triple blockIdx, threadIdx;
