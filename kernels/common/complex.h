// Complex arithmetic for g++, Clang and NVRTC alike. It includes no header, as NVRTC has few.
//
// V is a float, a double, or a vector of either with one trace in each lane. T is always a scalar.

#pragma once

#ifdef __CUDACC__
#define LAGUERRE_INLINE __device__ __forceinline__
#define LAGUERRE_UNROLL _Pragma("unroll")
#else
#define LAGUERRE_INLINE static inline __attribute__((always_inline))
#define LAGUERRE_UNROLL _Pragma("GCC unroll 16")
#endif

template <typename V>
struct alignas(sizeof(V) <= 8 ? 2 * sizeof(V) : alignof(V)) Complex {
  V re, im;
};

// A real-linear map of a complex number: a product, with or without a conjugation.
template <typename T>
struct alignas(16) Twist {
  T re_from_re, re_from_im, im_from_re, im_from_im;
};

template <typename V>
LAGUERRE_INLINE Complex<V> operator+(Complex<V> a, Complex<V> b) {
  return {a.re + b.re, a.im + b.im};
}

template <typename V>
LAGUERRE_INLINE Complex<V> operator-(Complex<V> a, Complex<V> b) {
  return {a.re - b.re, a.im - b.im};
}

template <typename V, typename T>
LAGUERRE_INLINE Complex<V> scaled(Complex<V> a, T factor) {
  return {a.re * factor, a.im * factor};
}

// a·b, or a·conj(b).
template <bool Conjugate = false, typename V, typename T>
LAGUERRE_INLINE Complex<V> times(Complex<V> a, Complex<T> b) {
  if (Conjugate) return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
  return {a.re * b.re - a.im * b.im, a.im * b.re + a.re * b.im};
}

template <typename V, typename T>
LAGUERRE_INLINE Complex<V> twisted(Complex<V> a, Twist<T> map) {
  return {a.re * map.re_from_re + a.im * map.re_from_im,
          a.re * map.im_from_re + a.im * map.im_from_im};
}
