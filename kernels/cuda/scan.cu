// Running sums along each row in float64, read straight from either precision.

// One block takes a row, and each thread a run of its terms: first for their sum, which the block
// scans by doubling, and then for the results. Signs that alternate are taken out and put back.
// A `stride` of −1 between the starts stands for the row's own last sum.
template <typename T>
__global__ void running_sums(const T* series, const double* gains, const double* starts, T* out,
                             Index n_in, Index n_out, Index stride, Index alternates) {
  __shared__ double tiles[2][BLOCK];
  const T* terms = series + Row(blockIdx.x) * n_in;
  const Index lane = threadIdx.x, run = (n_out + BLOCK - 1) / BLOCK, first = lane * run;
  const auto sign = [=](Index m) { return m & alternates ? -1.0 : 1.0; };
  double run_sum = 0;
  for (Index m = first; m < first + run && m < n_in; ++m) run_sum += sign(m) * terms[m];
  int side = 0;
  tiles[side][lane] = run_sum;
  __syncthreads();
  for (int lag = 1; lag < BLOCK; lag *= 2, side ^= 1) {
    tiles[side ^ 1][lane] = tiles[side][lane] + (lane >= lag ? tiles[side][lane - lag] : 0);
    __syncthreads();
  }
  const double start = stride < 0 ? gains[0] * sign(n_out - 1) * tiles[side][BLOCK - 1]
                                  : starts[blockIdx.x * stride];
  double sum = lane ? tiles[side][lane - 1] : 0;
  for (Index m = first; m < first + run && m < n_out; ++m) {
    const double term = m < n_in ? terms[m] : 0;
    sum += sign(m) * term;
    out[Row(blockIdx.x) * n_out + m] = T(gains[m] * (sign(m) * sum - term / 2) - start);
  }
}
