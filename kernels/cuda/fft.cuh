// An FFT within a block's shared memory, whose size and radices are constants.

#include "block.cuh"

// cos(2π·numerator/denominator) by its power series, for the compiler to fold.
__device__ constexpr double cosine(int numerator, int denominator) {
  const int turn = (numerator % denominator + denominator) % denominator;
  const double x =
      6.283185307179586477 * (2 * turn > denominator ? denominator - turn : turn) / denominator;
  const double near = x > 1.570796326794896619 ? 3.141592653589793238 - x : x;
  double sum = 1;
  for (int k = 26; k > 0; k -= 2) sum = 1 - sum * near * near / (k * (k - 1));
  return near == x ? sum : -sum;
}

// a·exp(2πi·Numerator/Denominator)
template <int Numerator, int Denominator, typename T>
LAGUERRE_INLINE Complex<T> rotated(Complex<T> a) {
  constexpr int turn = (Numerator % Denominator + Denominator) % Denominator;
  constexpr T re = T(cosine(turn, Denominator)),
              im = T(cosine(4 * turn - Denominator, 4 * Denominator));
  if constexpr (turn == 0)
    return a;
  else if constexpr (4 * turn == Denominator)
    return {-a.im, a.re};
  else if constexpr (2 * turn == Denominator)
    return {-a.re, -a.im};
  else if constexpr (4 * turn == 3 * Denominator)
    return {a.im, -a.re};
  else
    return times(a, Complex<T>{re, im});
}

// A butterfly of any radix without a prime factor above 5, as two rounds of smaller ones.
template <int R, bool Inverse, typename T>
LAGUERRE_INLINE void large_butterfly(Complex<T> (&x)[R]) {
  if constexpr (R < 6 || R == 8) {
    butterfly<R, Inverse, T>(x);
  } else {
    constexpr int A = R % 4 == 0 ? 4 : R % 3 == 0 ? 3 : 5, B = R / A;
    Complex<T> rows[A][B];
    each<B>([&](auto b) {
      Complex<T> column[A];
      LAGUERRE_UNROLL
      for (int a = 0; a < A; ++a) column[a] = x[a * B + b.value];
      butterfly<A, Inverse, T>(column);
      each<A>([&](auto a) {
        constexpr int turn = decltype(a)::value * decltype(b)::value;
        rows[a.value][b.value] = rotated<Inverse ? turn : -turn, R>(column[a.value]);
      });
    });
    LAGUERRE_UNROLL
    for (int a = 0; a < A; ++a) {
      large_butterfly<B, Inverse>(rows[a]);
      LAGUERRE_UNROLL
      for (int b = 0; b < B; ++b) x[a + A * b] = rows[a][b];
    }
  }
}

// The twiddles of one butterfly, which are the powers of one root of unity. The powers 1, 2, 4, ...
// are loaded, and the others are products of those.
template <int R, typename T>
struct Twiddles {
  static constexpr int BITS = R > 16 ? 5 : R > 8 ? 4 : R > 4 ? 3 : R > 2 ? 2 : 1;
  Complex<T> loaded[BITS];

  template <bool Conjugate>
  __device__ __forceinline__ void apply(Complex<T> (&x)[R]) const {
    Complex<T> powers[R];
    LAGUERRE_UNROLL
    for (int q = 1, bit = 0; q < R; ++q) {
      bit += q >> (bit + 1);
      powers[q] = q == 1 << bit ? loaded[bit] : times(powers[q - (1 << bit)], loaded[bit]);
      x[q] = times<Conjugate>(x[q], powers[q]);
    }
  }
};

// The radices are the digits of Radices in base 32, with that of the longest span lowest. As on the
// CPU, the "inverse" goes from that span down, and leaves its points in digit-reversed order.
//
// The first pass leaves independent parts. Pad makes them start an odd number apart, and in later
// passes neighbouring threads take neighbouring parts. So such threads never meet in a bank.
//
// In a Staggered FFT, bin k lies at the frequency k + ¼, for which the table of twiddles allows.
template <typename T, int Points, Row Radices, int Pad, bool Staggered = false>
struct Fft {
  using C = Complex<T>;
  static __device__ constexpr int radix(int pass) { return int(Radices >> 5 * pass & 31); }
  static __device__ constexpr int passes(int from = 0) {
    return radix(from) ? passes(from + 1) : from;
  }
  static __device__ constexpr int step(int pass) {
    return (pass ? step(pass - 1) : Points) / radix(pass);
  }

  static constexpr int POINTS = Points, PASSES = passes(), PARTS = radix(0), PART = step(0);
  static constexpr int PAD = Pad, LAST = PASSES - 1, LAST_COUNT = Points / radix(LAST);

  static __device__ unsigned place(unsigned point) { return point + PAD * (point / PART); }

  // The place of butterfly b within its span, in a pass.
  template <int Pass>
  static __device__ unsigned phase(unsigned b) {
    constexpr unsigned apart = step(Pass);
    return Pass ? b / PARTS % apart : b;
  }

  // The address of point q of butterfly b, in a pass.
  template <int Pass>
  static __device__ unsigned address(unsigned b, int q) {
    constexpr unsigned R = radix(Pass), apart = step(Pass);
    if (Pass == 0) return b + q * (PART + PAD);
    return b % PARTS * (PART + PAD) + (b / PARTS - phase<Pass>(b)) * R + phase<Pass>(b) + q * apart;
  }

  // Where the butterfly of the last pass starts that holds the signal's values b + q·LAST_COUNT.
  template <int Pass = 0>
  static __device__ unsigned signal_address(unsigned b) {
    constexpr unsigned R = radix(Pass), apart = Pass ? step(Pass) : PART + PAD;
    if constexpr (Pass + 1 < LAST)
      return b % R * apart + signal_address<Pass + 1>(b / R);
    else
      return b * apart;
  }

  // Where a pass's twiddles start in the table, which is (bit, phase) for each pass but the last.
  template <int Pass>
  static __device__ constexpr int table_start() {
    if constexpr (Pass == 0)
      return 0;
    else
      return table_start<Pass - 1>() + Twiddles<radix(Pass - 1), T>::BITS * step(Pass - 1);
  }

  template <int Pass>
  static __device__ __forceinline__ auto twiddles(const C* table, unsigned b) {
    constexpr int start = table_start<Pass>(), apart = step(Pass);
    Twiddles<radix(Pass), T> pass_twiddles = {};
    LAGUERRE_UNROLL
    for (int bit = 0; bit < pass_twiddles.BITS * (apart > 1); ++bit)
      pass_twiddles.loaded[bit] = table[start + bit * apart + phase<Pass>(b)];
    return pass_twiddles;
  }

  // Calls work(b, points, twiddles) for each butterfly, between its loads and its stores.
  template <int Pass, bool Loads = true, bool Stores = true, typename Load, typename Work>
  static __device__ __forceinline__ void butterflies(C* data, Load load, Work work) {
    constexpr int R = radix(Pass);
    stage<Points / R, (R * sizeof(T) > 32 ? 1 : 2)>(load, [&](unsigned b, const auto& held) {
      C x[R];
      LAGUERRE_UNROLL
      for (int q = 0; q < R * Loads; ++q) x[q] = data[address<Pass>(b, q)];
      work(b, x, held);
      LAGUERRE_UNROLL
      for (int q = 0; q < R * Stores; ++q) data[address<Pass>(b, q)] = x[q];
    });
  }

  // The arithmetic of one butterfly, with its twiddles.
  template <int Pass, bool Inverse, int R>
  static __device__ __forceinline__ void turn(C (&x)[R], const Twiddles<R, T>& pass_twiddles) {
    if (Inverse) large_butterfly<R, true>(x);
    if constexpr (step(Pass) > 1)
      pass_twiddles.template apply<!Inverse>(x);
    else if constexpr (Staggered)
      each<R>([&](auto q) {
        x[q.value] = rotated<(Inverse ? 1 : -1) * decltype(q)::value, 4 * R>(x[q.value]);
      });
    if (!Inverse) large_butterfly<R, false>(x);
  }

  // The last pass forward, which is the first to run, on values that come from registers.
  template <int R>
  static __device__ __forceinline__ void from_signal(C* data, unsigned b, C (&x)[R]) {
    turn<LAST, false>(x, Twiddles<R, T>{});
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) data[signal_address(b) + q] = x[q];
  }

  // The last pass of the "inverse", on values that stay in registers.
  template <int R>
  static __device__ __forceinline__ void to_signal(const C* data, unsigned b, C (&x)[R]) {
    LAGUERRE_UNROLL
    for (int q = 0; q < R; ++q) x[q] = data[signal_address(b) + q];
    turn<LAST, true>(x, Twiddles<R, T>{});
  }

  // The passes from First to before Stop, in their order for this direction.
  template <bool Inverse, int First = 0, int Stop = PASSES>
  static __device__ __forceinline__ void run(C* data, const C* table) {
    each<Stop, First>([&](auto count) {
      constexpr int pass =
          Inverse ? decltype(count)::value : First + Stop - 1 - decltype(count)::value;
      butterflies<pass>(
          data, [=](unsigned b) { return twiddles<pass>(table, b); },
          [](unsigned, auto& x, const auto& pass_twiddles) {
            turn<pass, Inverse>(x, pass_twiddles);
          });
    });
  }
};
