// The fast method: spreading, and the scaling on either side of the grid's FFT.
//
// A node links one bin of the spectrum to `width` neighbouring grid points from first[node].
// links[node] is 2·bin, plus 1 if the bin holds the conjugate. `weights` is (width, nodes).
// One thread sums each output, so there are no atomics and results repeat exactly. A thread takes
// ROWS traces, to read the tables once for all of them.

// Nodes are sorted by grid point, and point g receives those in [begins[g], ends[g]).
template <typename T>
__global__ void spread(const Complex<T>* spectra, const Index* begins, const Index* ends,
                       const Index* first, const Index* links, const Complex<T>* factors,
                       const T* weights, Complex<T>* grids, Index rows, Index n_bins,
                       Index n_points, Index n_nodes) {
  const Place at = place_in(n_points);
  const Row row = at.row * ROWS;
  if (row >= rows) return;
  Complex<T> sums[ROWS] = {};
  for (Index node = begins[at.column]; node < ends[at.column]; ++node) {
    const T weight = weights[Row(at.column - first[node]) * n_nodes + node];
    const Complex<T> factor = {weight * factors[node].re, weight * factors[node].im};
    const Index link = links[node];
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
      if (row + r >= rows) continue;
      Complex<T> value = spectra[(row + r) * n_bins + (link >> 1)];
      if (link & 1) value.im = -value.im;
      value = times(value, factor);
      sums[r].re += value.re;
      sums[r].im += value.im;
    }
  }
#pragma unroll
  for (int r = 0; r < ROWS; ++r)
    if (row + r < rows) grids[(row + r) * n_points + at.column] = sums[r];
}

// Sum m stands at m − lead in the FFT's output, where negative places count from the end. Sums from
// `n_sums` on are zero. The n terms are those sums, or if `differenced` their differences.
template <typename T>
__global__ void unwrap(const T* wrapped, const T* scales, T* out, Index rows, Index n, Index length,
                       Index n_sums, Index lead, Index differenced) {
  const Place at = place_in(n);
  if (at.row >= rows) return;
  const auto sum = [&](Index m) {
    if (m >= n_sums) return T(0);
    return rounded_product(scales[m],
                           wrapped[at.row * length + m - lead + (m < lead ? length : 0)]);
  };
  out[at.row * n + at.column] = differenced ? sum(at.column) - sum(at.column + 1) : sum(at.column);
}

template <typename T>
__global__ void wrap(const T* series, const T* scales, T* out, Index rows, Index n, Index length,
                     Index n_sums, Index lead, Index differenced) {
  const Place at = place_in(length);
  const Row row = at.row * ROWS;
  if (row >= rows) return;
  Index m = at.column + lead;
  if (m >= length) m -= length;
  const T scale = m < n_sums ? scales[m] : 0;
  T values[ROWS] = {};
  LAGUERRE_UNROLL
  for (int r = 0; r < ROWS; ++r) {
    if (row + r >= rows || m >= n_sums) continue;
    if (m < n) values[r] = series[(row + r) * n + m];
    if (differenced && m > 0) values[r] -= series[(row + r) * n + m - 1];
  }
  LAGUERRE_UNROLL
  for (int r = 0; r < ROWS; ++r)
    if (row + r < rows) out[(row + r) * length + at.column] = scale * values[r];
}

// Adds periodic `values`, through the window, at the points whose x lies in (low, high].
template <typename T>
__global__ void interpolate(const T* values, const double* x, T* out, Index rows, Index length,
                            Index n_points, Index taps, double beta, double rate, double low,
                            double high) {
  const Place at = place_in(n_points);
  const Row row = at.row * ROWS;
  if (row >= rows || !(x[at.column] > low && x[at.column] <= high)) return;
  const double position = rate * x[at.column];
  const Index first = Index(ceil(position - taps / 2));
  T sums[ROWS] = {};
  for (Index tap = first; tap < first + taps; ++tap) {
    const double distance = (tap - position) * (2.0 / taps);
    const double root = sqrt(fmax(1 - distance * distance, 1e-30));
    const T weight = T(sinh(beta * root) / (root * sinh(beta)));
    const Index place = tap < 0 ? tap + length : tap >= length ? tap - length : tap;
#pragma unroll
    for (int r = 0; r < ROWS; ++r)
      if (row + r < rows) sums[r] += weight * values[(row + r) * length + place];
  }
#pragma unroll
  for (int r = 0; r < ROWS; ++r)
    if (row + r < rows) out[(row + r) * n_points + at.column] += sums[r];
}
