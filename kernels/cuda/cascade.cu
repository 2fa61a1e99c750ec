// Algorithm 4: cutting traces into pieces, and one level of the cascade that joins their series.
// Each launch covers all traces and all pairs.

template <typename T>
__global__ void cut_pieces(const T* traces, const T* window, T* out, Index rows, Index length,
                           Index width, Index start, Index hop, Index count) {
  const Place at = place_in(width);
  if (at.row >= rows) return;
  const Row trace = Index(at.row) / count;
  const Index piece = Index(at.row) % count;
  out[at.row * width + at.column] =
      window[at.column] * traces[trace * length + start + piece * hop + at.column];
}

// `stride` is 0 where all rows share one row of factors.
template <typename T>
__global__ void multiply_spectra(Complex<T>* spectra, const Complex<T>* factors, Index rows,
                                 Index width, Index stride) {
  const Place at = place_in(width);
  if (at.row >= rows) return;
  const Row i = at.row * width + at.column;
  spectra[i] = times(spectra[i], factors[at.row * stride + at.column]);
}

// Adds each shifted series to its partner, and in the same pass pads the sums for the next level:
// they go in turn to `even`, which stays, and to `odd`, which is shifted next.
// `n_late` is 0 before the first level, and `n_odd` is 0 after the last.
template <typename T>
__global__ void add_pairs(const T* early, const T* late, T* even, T* odd, Index rows, Index n_early,
                          Index n_late, Index n_terms, Index n_even, Index n_odd) {
  const Place at = place_in(n_even + n_odd);
  if (at.row >= rows) return;
  const bool is_odd = at.column >= n_even;
  const Index m = is_odd ? at.column - n_even : at.column;
  const Row source = n_odd ? 2 * at.row + is_odd : at.row;
  T value = 0;
  if (m < n_terms && m < n_early) value = early[source * n_early + m];
  if (m < n_terms && m < n_late) value += late[source * n_late + m];
  (is_odd ? odd + at.row * n_odd : even + at.row * n_even)[m] = value;
}
