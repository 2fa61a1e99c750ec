// Shared by all kernels. Arrays are row-major with one trace in each row, and neighbouring threads
// take neighbouring columns, so accesses are coalesced. Grids are one-dimensional, since the other
// dimensions stop at 65535 blocks.

typedef long long Index;

template <typename T>
struct alignas(2 * sizeof(T)) Complex {
  T re, im;
};

template <typename T>
__device__ inline Complex<T> times(Complex<T> a, Complex<T> b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

struct Place {
  Index row, column;
};

// This thread's element among rows of `width`.
__device__ inline Place place_in(Index width) {
  const Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  return {i / width, i % width};
}
