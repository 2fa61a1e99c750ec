// Continuing traces past both ends and padding them to one period, and the transpose.

// A row becomes: its samples, last samples @ after, zeros, first samples @ before.
template <typename T>
__global__ void extend(const T* traces, const T* before, const T* after, T* out, Index rows,
                       Index n, Index length, Index n_first, Index n_before, Index n_last,
                       Index n_after) {
  const Place at = place_in(length);
  if (at.row >= rows) return;
  const T* trace = traces + at.row * n;
  const Index lead = length - n_before;
  T value = 0;
  if (at.column < n) {
    value = trace[at.column];
  } else if (at.column < n + n_after) {
    for (Index k = 0; k < n_last; ++k)
      value += trace[n - n_last + k] * after[k * n_after + at.column - n];
  } else if (at.column >= lead) {
    for (Index k = 0; k < n_first; ++k) value += trace[k] * before[k * n_before + at.column - lead];
  }
  out[at.row * length + at.column] = value;
}

template <typename T>
__global__ void fold(const T* extended, const T* before, const T* after, T* out, Index rows,
                     Index n, Index length, Index n_first, Index n_before, Index n_last,
                     Index n_after) {
  const Place at = place_in(n);
  if (at.row >= rows) return;
  const T* row = extended + at.row * length;
  T value = row[at.column];
  const Index from_tail = at.column - (n - n_last);
  if (from_tail >= 0)
    for (Index k = 0; k < n_after; ++k) value += row[n + k] * after[from_tail * n_after + k];
  if (at.column < n_first)
    for (Index k = 0; k < n_before; ++k)
      value += row[length - n_before + k] * before[at.column * n_before + k];
  out[at.row * n + at.column] = value;
}
