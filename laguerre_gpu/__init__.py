"""Seismic gathers to Laguerre coefficients and back, on a GPU or a CPU.

Where a function refuses samples or coefficients that are not finite, that holds for arrays on the
host. A Dask array is refused when it is computed. An array on a GPU is searched only by `transform`
with `check`, and when it is written to a file.
"""

from . import _interop, _released
from ._api.formulas import from_function, invert_laplace
from ._api.functions import (
    conjugate,
    convolve,
    correlate,
    derivative,
    evaluate,
    fade,
    integral,
    laguerre_functions,
    shift,
    spectrum,
    truncate,
)
from ._api.gather import Gather
from ._api.gather_files import read_gather, read_gathers, write_gather
from ._api.plan import Plan
from ._api.series import Series
from ._api.store import Store, open_store
from ._api.transform import transform
from ._errors import LaguerreError, LaguerreWarning
from ._jobs.forward import forward_file
from ._jobs.inverse import inverse_file
from ._jobs.running import Report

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
    "correlate",
    "derivative",
    "evaluate",
    "fade",
    "forward_file",
    "from_function",
    "integral",
    "inverse_file",
    "invert_laplace",
    "laguerre_functions",
    "open_store",
    "read_gather",
    "read_gathers",
    "shift",
    "spectrum",
    "transform",
    "truncate",
    "write_gather",
]

for _name in __all__:  # so that pickles and tracebacks name only public paths
    globals()[_name].__module__ = __name__

_interop.register()
_released.register()
