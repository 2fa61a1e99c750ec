"""The formulas, as tables that are computed on the host in float64.

- `basis.py` has the Laguerre functions, `harmonics.py` the series of exp(ikt), and `landing.py` the
  rule that says how many terms a signal needs.
- `sampling.py` defines the function that samples stand for, with its ends from `continuation.py`.
- `nufft.py` has the non-uniform FFT's weights, and `octaves.py` the bands of the general inverse.
- `fourier.py` and `special.py` have FFT lengths and two special functions.
"""
