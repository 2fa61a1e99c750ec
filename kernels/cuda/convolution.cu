// A convolution in one launch, modulo w^POINTS − i as on the CPU. A block takes one row.
//
// The first pass reads the row, the last writes it, and the product lies between the two shortest
// passes, all in registers. Only the FFT's sizes and THREADS are constants, so that few kernels
// serve all sizes.

#include "fft.cuh"

enum Form { PLAIN, TRANSPOSED, REVERSED, BOTH, RESPONSE };  // the last writes the rows' responses

// A response is (point, butterfly) of the last pass. A `*_stride` is the distance between rows.
template <typename T>
__global__ void __launch_bounds__(THREADS, 1)
    convolve(const T* rows, const T* base, const Complex<T>* twiddles, const Complex<T>* twists,
             Complex<T>* responses, const T* trust, T* out, Index n_in, Index in_stride,
             Index n_base, Index base_stride, Index response_stride, Index n_out, Index offset,
             Index form, double gain) {
  extern __shared__ Complex<double> shared[];
  using C = Complex<T>;
  using RowFft = Fft<T, POINTS, RADICES[0], PAD>;
  constexpr int LAST = RowFft::PASSES - 1, R = RowFft::PARTS, INNER = RowFft::radix(LAST);
  C *data = reinterpret_cast<C*>(shared), *response = responses + Row(blockIdx.x) * response_stride;
  const T *row = rows + Row(blockIdx.x) * in_stride, *added = base + Row(blockIdx.x) * base_stride;
  T* result = out + Row(blockIdx.x) * n_out;

  // Point q of butterfly b in the first pass holds terms m and m + POINTS, with m = b + q·PART.
  struct Outer {
    C twist;
    Twiddles<R, T> twiddles;
  };
  const auto outer = [=](unsigned b) {
    return Outer{twists[b], RowFft::template twiddles<0>(twiddles, b)};
  };
  const auto twist = [](C(&x)[R], const Outer& outer_tables) {
    each<R>([&](auto q) {
      x[q.value] = times(rotated<decltype(q)::value, 4 * R>(x[q.value]), outer_tables.twist);
    });
    RowFft::template turn<0, true>(x, outer_tables.twiddles);
  };
  const auto untwist = [](C(&x)[R], const Outer& outer_tables) {
    RowFft::template turn<0, false>(x, outer_tables.twiddles);
    each<R>([&](auto q) {
      x[q.value] = rotated<-decltype(q)::value, 4 * R>(times<true>(x[q.value], outer_tables.twist));
    });
  };

  RowFft::template butterflies<0, false>(
      data, outer, [=](unsigned b, C(&x)[R], const Outer& outer_tables) {
        LAGUERRE_UNROLL
        for (int q = 0; q < R; ++q) {
          const int m = b + q * RowFft::PART;
          x[q] = {m < n_in ? row[m] : 0, m + POINTS < n_in ? row[m + POINTS] : 0};
        }
        twist(x, outer_tables);
      });

#pragma unroll 1
  for (Index now = form == BOTH ? TRANSPOSED : form;; now = PLAIN) {
    RowFft::template run<true, 1, LAST>(data, twiddles);
    struct Factors {
      C values[INNER];
    };
    const T data_sign = now == REVERSED ? -1 : 1, kernel_sign = now == TRANSPOSED ? -1 : 1;
    RowFft::template butterflies<LAST>(
        data,
        [=](unsigned b) {
          Factors factors;
          LAGUERRE_UNROLL
          for (int q = 0; q < INNER; ++q)
            factors.values[q] = now == RESPONSE ? C{} : response[q * (POINTS / INNER) + b];
          return factors;
        },
        [=](unsigned b, C(&x)[INNER], const Factors& factors) {
          large_butterfly<INNER, true>(x);
          LAGUERRE_UNROLL
          for (int q = 0; q < INNER; ++q) {
            if (now == RESPONSE) response[q * (POINTS / INNER) + b] = scaled(x[q], T(1.0 / POINTS));
            x[q] = times(C{x[q].re, data_sign * x[q].im},
                         C{factors.values[q].re, kernel_sign * factors.values[q].im});
          }
          large_butterfly<INNER, false>(x);
        });
    if (now == RESPONSE) return;
    RowFft::template run<false, 1, LAST>(data, twiddles);
    if (form != BOTH || now == PLAIN) break;
    RowFft::template butterflies<0>(data, outer,
                                    [=](unsigned b, C(&x)[R], const Outer& outer_tables) {
                                      untwist(x, outer_tables);
                                      LAGUERRE_UNROLL
                                      for (int q = 0; q < R; ++q)
                                        x[q] = {int(b) + q * RowFft::PART < n_in ? x[q].re : 0, 0};
                                      twist(x, outer_tables);
                                    });
  }

  const T scale = T(gain) * *trust;  // NaN, if the kernel has failed its check
  const auto from_base = [=](int m) { return m < n_base ? added[m] : 0; };
  RowFft::template butterflies<0, true, false>(
      data, outer, [=](unsigned b, C(&x)[R], const Outer& outer_tables) {
        untwist(x, outer_tables);
        LAGUERRE_UNROLL
        for (int q = 0; q < R; ++q) {
          const int m = offset + b + q * RowFft::PART;
          x[q] = C{from_base(m), from_base(m + POINTS)} + scaled(x[q], scale);
        }
        LAGUERRE_UNROLL
        for (int q = 0; q < R; ++q) {
          const int m = offset + b + q * RowFft::PART;
          if (m < n_out) result[m] = x[q].re;
          if (m + POINTS < n_out) result[m + POINTS] = x[q].im;
        }
      });
  for (int m = threadIdx.x; m < offset; m += THREADS) result[m] = from_base(m);
}
