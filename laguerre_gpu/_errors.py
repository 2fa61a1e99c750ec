"""The library's errors and warnings."""

import os
import sys
import warnings
from types import FrameType


class LaguerreError(ValueError):
    """A refused input. The message names the cause and the way out.

    It is also a `MemoryError` if the request is too large, and a `RuntimeError` if a GPU cannot be
    used. Faults of the file system stay `OSError`. Traces and samples in messages count from 0.

    Examples
    --------
    >>> lg.Plan(100, dt=0)
    Traceback (most recent call last):
    laguerre_gpu.LaguerreError: dt must be a positive, finite number, not 0
    """


class DeviceError(LaguerreError, RuntimeError):
    """The requested GPU cannot be used."""


class NoGpuError(DeviceError):
    """There is no GPU to try, as opposed to one that fails."""


class TooLargeError(LaguerreError, MemoryError):
    """The request needs more memory than there is."""


class UnknownFieldError(LaguerreError, KeyError):
    """A key that names no header field."""

    __str__ = LaguerreError.__str__  # a KeyError would quote the message


class ReadOnlyError(LaguerreError, TypeError):
    """An assignment to something that cannot be changed in place."""


class LaguerreWarning(UserWarning):
    """The call went through, but its result may not be what was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="always", record=True) as caught:
    ...     series = lg.transform(np.ones(500), 0.004, n_terms=20)
    >>> caught[0].category is lg.LaguerreWarning
    True
    """


def _is_ours(filename: str) -> bool:
    """Whether code is this package's, or the wrapper that keeps `torch.compile` out of it."""
    package = os.path.dirname(__file__) + os.sep
    return filename.startswith(package) or f"torch{os.sep}_dynamo{os.sep}" in filename


def warn(message: str) -> None:
    """Issue a `LaguerreWarning` that points at the caller's line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_ours(frame.f_code.co_filename):
        frame = frame.f_back
        level += 1
    warnings.warn(message, LaguerreWarning, stacklevel=level)
