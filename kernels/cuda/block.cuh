// What the THREADS threads of a block do together: stages between barriers, sums and table reads.

template <int Value>
struct Constant {
  static constexpr int value = Value;
};

// Calls work(Constant<i>()) for each i from First to before Count.
template <int Count, int First = 0, typename Work>
LAGUERRE_INLINE void each(Work work) {
  if constexpr (First < Count) {
    work(Constant<First>());
    each<Count, First + 1>(work);
  }
}

// One stage of the block: work(i, load(i)) for each i below Count. A thread loads for Batch items
// at once, and its first loads are under way while it waits for the stage before.
template <int Count, int Batch, typename Load, typename Work>
LAGUERRE_INLINE void stage(Load load, Work work) {
  const unsigned thread = threadIdx.x % THREADS;  // which tells the compiler its range
  LAGUERRE_UNROLL
  for (unsigned first = 0; first < Count; first += Batch * THREADS) {
    decltype(load(0u)) held[Batch];
    LAGUERRE_UNROLL
    for (unsigned k = 0; k < Batch; ++k)
      if (const unsigned i = first + k * THREADS + thread; i < Count) held[k] = load(i);
    if (first == 0) __syncthreads();
    LAGUERRE_UNROLL
    for (unsigned k = 0; k < Batch; ++k)
      if (const unsigned i = first + k * THREADS + thread; i < Count) work(i, held[k]);
  }
}

template <int Count, typename Work>
LAGUERRE_INLINE void stage(Work work) {
  stage<Count, 1>([](unsigned) { return 0; }, [&](unsigned i, int) { work(i); });
}

// The sum of left(k)·right(k), with many loads under way at once.
template <int Count, typename Left, typename Right>
LAGUERRE_INLINE auto dot(Left left, Right right) {
  constexpr int RUN = Count % 16 == 0 ? 16 : Count % 8 == 0 ? 8 : 1;
  decltype(left(0)) sum = 0, lefts[RUN], rights[RUN];
#pragma unroll 1
  for (int first = 0; first < Count; first += RUN) {
    LAGUERRE_UNROLL
    for (int k = 0; k < RUN; ++k) lefts[k] = left(first + k), rights[k] = right(first + k);
    LAGUERRE_UNROLL
    for (int k = 0; k < RUN; ++k) sum += lefts[k] * rights[k];
  }
  return sum;
}

// The sum of Count values that lie `apart` from each other.
template <int Count, typename Value>
LAGUERRE_INLINE Value total(const Value* values, unsigned apart) {
  Value held[Count], sum = {};
  LAGUERRE_UNROLL
  for (int i = 0; i < Count; ++i) held[i] = values[i * apart];
  LAGUERRE_UNROLL
  for (int i = 0; i < Count; ++i) sum = sum + held[i];
  return sum;
}

// Count values that one thread reads from a table. The table holds them in pieces of 16 bytes, as
// (round, piece, thread), so that neighbouring threads read neighbouring pieces.
template <typename T, int Count>
struct Record {
  static constexpr int RUN = 16 / sizeof(T), PIECES = (Count + RUN - 1) / RUN;
  struct alignas(16) Piece {
    T values[RUN];
  } pieces[PIECES];

  __device__ T operator[](int i) const { return pieces[i / RUN].values[i % RUN]; }

  static __device__ __forceinline__ Record at(const T* table, int round, unsigned thread,
                                              int threads) {
    Record record;
    LAGUERRE_UNROLL
    for (int i = 0; i < PIECES; ++i)
      record.pieces[i] =
          reinterpret_cast<const Piece*>(table)[(round * PIECES + i) * threads + thread];
    return record;
  }
};
