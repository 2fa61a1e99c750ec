// The transpose of `spread` in nufft.cu, which describes the nodes. WIDTH is a constant.

// A block takes BLOCK/ways bins of ROWS traces. Each bin is shared by `ways` threads, since a short
// period has hundreds of nodes for each. `members` is (depth, thread): a node, or −1 for no more.
template <typename T>
__global__ void gather(const Complex<T>* grids, const Index* members, const Index* first,
                       const Index* links, const Complex<T>* factors, const T* weights,
                       Complex<T>* spectra, Index rows, Index n_points, Index n_bins, Index n_nodes,
                       Index n_threads, Index depth, Index log_ways) {
  __shared__ Complex<T> shares[ROWS][BLOCK];
  const Place at = place_in(n_threads);
  const Row row = at.row * ROWS;
  const Complex<T>* grid[ROWS];
  LAGUERRE_UNROLL
  for (int r = 0; r < ROWS; ++r) grid[r] = grids + (row + r < rows ? row + r : row) * n_points;
  Complex<T> sums[ROWS] = {};
  for (Index d = 0, node = members[at.column]; node >= 0;) {
    const Index start = first[node];
    const Complex<T> factor = factors[node];
    const T sign = links[node] & 1 ? -1 : 1;
    T node_weights[WIDTH];
    LAGUERRE_UNROLL
    for (int tap = 0; tap < WIDTH; ++tap) node_weights[tap] = weights[Row(tap) * n_nodes + node];
    node = ++d < depth ? members[Row(d) * n_threads + at.column] : -1;
    // The two outer taps come first. They bring in the cache lines that the others then find.
    Complex<T> values[ROWS], lasts[ROWS];
    LAGUERRE_UNROLL
    for (int r = 0; r < ROWS; ++r)
      values[r] = grid[r][start], lasts[r] = (grid[r] + start)[WIDTH - 1];
    LAGUERRE_UNROLL
    for (int r = 0; r < ROWS; ++r)
      values[r] = scaled(values[r], node_weights[0]) + scaled(lasts[r], node_weights[WIDTH - 1]);
    LAGUERRE_UNROLL
    for (int r = 0; r < ROWS; ++r) {
      Complex<T> points[WIDTH];
      LAGUERRE_UNROLL
      for (int tap = 1; tap < WIDTH - 1; ++tap) points[tap] = (grid[r] + start)[tap];
      LAGUERRE_UNROLL
      for (int tap = 1; tap < WIDTH - 1; ++tap)
        values[r] = values[r] + scaled(points[tap], node_weights[tap]);
      const Complex<T> value = times(values[r], factor);
      sums[r] = sums[r] + Complex<T>{value.re, sign * value.im};
    }
  }
  LAGUERRE_UNROLL
  for (int r = 0; r < ROWS; ++r) shares[r][threadIdx.x] = sums[r];
  __syncthreads();
  const Index count = BLOCK >> log_ways, ways = 1 << log_ways;
  for (Index i = threadIdx.x; i < ROWS * count; i += BLOCK) {
    const Index r = (i << log_ways) / BLOCK, bin_in_block = i & (count - 1),
                bin = at.column / BLOCK * count + bin_in_block;
    Complex<T> sum = {};
#pragma unroll 4
    for (Index way = 0; way < ways; ++way) sum = sum + shares[r][way * count + bin_in_block];
    if (row + r < rows && bin < n_bins) spectra[(row + r) * n_bins + bin] = sum;
  }
}
