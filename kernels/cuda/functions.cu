// The Laguerre functions in float64, as _math/basis.py computes and normalises them.

// One thread takes an argument through all terms. A negative argument or NaN gives NaN.
template <typename T>
__global__ void functions(T* out, const double* arguments, Index rows, Index n, Index differenced,
                          double alpha) {
  const Row row = place_in(1).row;
  if (row >= rows) return;
  const bool defined = arguments[row] >= 0, vanishes = arguments[row] >= 8.0 * n + 3000;
  const double x = defined && !vanishes ? arguments[row] : 0;
  // The value is p·2^twos. With ln 2 in two parts, no digit of a large x is lost.
  double twos = -rint(x * 0.72134752044448170368);
  double p = exp((-twos * 0.693147180369123816490 - x / 2) - twos * 1.90821492927058770002e-10);
  if (!defined || vanishes) p = defined ? 0 : sqrt(-p);
  double d = p, scale = 0;
  for (Index m = 0; m < n; ++m) {
    if (m % 16 == 0) {
      const double size = fabs(p) + fabs(d);
      const int growth = size > 0 ? ilogb(size) : 0;
      p = ldexp(p, -growth);
      d = ldexp(d, -growth);
      twos += growth;
      scale = twos > -1000 ? ldexp(1.0, int(twos)) : 0;
    }
    out[row * n + m] = T((differenced ? d : p) * scale);
    d = (m * d - x * p) / (m + alpha + 1);
    p += d;
  }
}
