"""The operations on coefficients, each beside its transpose. `_api/functions.py` exposes them."""

from .calculus import Derivative, Integral, Product
from .points import Evaluate, Spectrum
from .termwise import AlphaScales, Energy, Fade, Resize, energies, warn_unless_at_rest
from .timed import ShiftFromRest, Timed

__all__ = [
    "AlphaScales",
    "Derivative",
    "Energy",
    "Evaluate",
    "Fade",
    "Integral",
    "Product",
    "Resize",
    "ShiftFromRest",
    "Spectrum",
    "Timed",
    "energies",
    "warn_unless_at_rest",
]
