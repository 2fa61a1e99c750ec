// Shared by all kernels, after the headers of ../common. Arrays are row-major with one trace in
// each row, and neighbouring threads take neighbouring columns, so accesses are coalesced. Grids
// are one-dimensional, since the other dimensions stop at 65535 blocks.

typedef int Index;            // within a row
typedef long long Row;        // 64 bits, so that a row's offset cannot overflow
typedef unsigned short Slot;  // within shared memory

struct Place {
  Row row;
  Index column;
};

// This thread's element among rows of `width`. A launch has fewer than 2^32 threads.
__device__ inline Place place_in(Index width) {
  const unsigned i = blockIdx.x * blockDim.x + threadIdx.x, row = i / unsigned(width);
  return {Row(row), Index(i - row * unsigned(width))};
}

// A product that is kept out of a fused multiply-add. Rounding cancels between neighbouring terms
// only if both take the same rounded sum.
__device__ inline float rounded_product(float a, float b) { return __fmul_rn(a, b); }
__device__ inline double rounded_product(double a, double b) { return __dmul_rn(a, b); }
