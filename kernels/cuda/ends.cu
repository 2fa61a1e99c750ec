// Continuing traces past both ends and padding them to one period, and the transpose.

// A row becomes: its samples, last samples @ after, zeros, first samples @ before. If `scaled`, the
// samples are multiplied by `scales`. The whole row is turned back by `lead`.
template <typename T>
__global__ void extend(const T* traces, const T* before, const T* after, const T* scales, T* out,
                       Index rows, Index n, Index length, Index n_first, Index n_before,
                       Index n_last, Index n_after, Index scaled, Index lead) {
  const Place at = place_in(length);
  if (at.row >= rows) return;
  const T* trace = traces + at.row * n;
  const Index j = at.column + lead - (at.column + lead < length ? 0 : length);
  T value = 0;
  if (j < n) {
    value = scaled ? trace[j] * scales[j] : trace[j];
  } else if (j < n + n_after) {
    for (Index k = 0; k < n_last; ++k) value += trace[n - n_last + k] * after[k * n_after + j - n];
  } else if (const Index early = j - (length - n_before); early >= 0) {
    for (Index k = 0; k < n_first; ++k) value += trace[k] * before[k * n_before + early];
  }
  out[at.row * length + at.column] = value;
}

template <typename T>
__global__ void fold(const T* extended, const T* before, const T* after, const T* scales, T* out,
                     Index rows, Index n, Index length, Index n_first, Index n_before, Index n_last,
                     Index n_after, Index scaled, Index lead) {
  const Place at = place_in(n);
  if (at.row >= rows) return;
  const T* row = extended + at.row * length;
  T value = row[at.column - lead + (at.column < lead ? length : 0)];
  if (scaled) value *= scales[at.column];
  const Index from_tail = at.column - (n - n_last);
  if (from_tail >= 0)
    for (Index k = 0; k < n_after; ++k) value += row[n - lead + k] * after[from_tail * n_after + k];
  if (at.column < n_first)
    for (Index k = 0; k < n_before; ++k)
      value += row[length - lead - n_before + k] * before[at.column * n_before + k];
  out[at.row * n + at.column] = value;
}
