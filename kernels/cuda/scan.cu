// The cumulative sum of each row in float64, read straight from either precision.

constexpr int TILE = 256;  // threads in a block

// One block takes a row, a tile at a time, and scans the tile by doubling in shared memory.
template <typename T>
__global__ void running_sum(const T* series, double* out, Index n) {
  __shared__ double tiles[2][TILE];
  const Row row = Row(blockIdx.x) * n;
  const int lane = threadIdx.x;
  double carried = 0;
  for (Index start = 0; start < n; start += TILE) {
    const Index m = start + lane;
    int side = 0;
    tiles[side][lane] = m < n ? series[row + m] : 0;
    __syncthreads();
    for (int lag = 1; lag < TILE; lag *= 2, side ^= 1) {
      tiles[side ^ 1][lane] = tiles[side][lane] + (lane >= lag ? tiles[side][lane - lag] : 0);
      __syncthreads();
    }
    if (m < n) out[row + m] = carried + tiles[side][lane];
    carried += tiles[side][TILE - 1];
    __syncthreads();
  }
}
