"""Seismic gathers to Laguerre coefficients and back, on a GPU or a CPU.

    f(t) = η Σ a_m l_m(ηt),   a_m = ∫ f(t) l_m(ηt) dt,   l_m(x) = exp(-x/2) L_m(x)

Only the names exported here are public.
"""

from . import _interop
from ._api.functions import (
    conjugate,
    convolve,
    derivative,
    evaluate,
    integral,
    laguerre_functions,
    shift,
    spectrum,
    truncate,
)
from ._api.gather import Gather, read_gather, write_gather
from ._api.plan import Plan
from ._api.series import Series
from ._api.store import Store, open_store
from ._api.transform import transform
from ._errors import LaguerreError, LaguerreWarning
from ._jobs.forward import Report, forward_file, inverse_file

__version__ = "0.1.0"

__all__ = [
    "Gather",
    "LaguerreError",
    "LaguerreWarning",
    "Plan",
    "Report",
    "Series",
    "Store",
    "conjugate",
    "convolve",
    "derivative",
    "evaluate",
    "forward_file",
    "integral",
    "inverse_file",
    "laguerre_functions",
    "open_store",
    "read_gather",
    "shift",
    "spectrum",
    "transform",
    "truncate",
    "write_gather",
]

_interop.register()
