"""A convolution as one launch of `convolution.cu`, and the check of each such kernel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cupy
import cupyx
import numpy as np

from ...._math.fourier import complex_type
from ...base import Array, Backend, Convolution, Fused, Map
from ...convolution import ThroughFft
from ..card import Card
from ..launch import Spaced, declared, launch
from ..layout import Fft
from .choice import BOUNDS, pinned, warn_of_failure

_FORMS = "plain", "transposed", "reversed", "both", "response"


def _points(length: int) -> int:
    """Three sizes to an octave, so that a new length seldom needs a compiler."""
    least = max(256, length // 2)
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5))


def _shared_bytes(points: int, dtype: np.dtype[Any]) -> int:
    return 2 * dtype.itemsize * (points + 16)


class _Kernel:
    def __init__(self, convolution: Convolution, backend: Backend, trust: Array) -> None:
        self._own, self._trust, kind = convolution, trust, complex_type(convolution.dtype)
        self._points = points = _points(convolution.length)
        fft = Fft.of(points, convolution.dtype)
        threads = min(512, max(64, -(-points // (32 * fft.radices[0])) * 32))
        constants = declared(
            {"THREADS": threads, "POINTS": points, "RADICES": [fft.code], "PAD": fft.pad}
        )
        shared = _shared_bytes(points, convolution.dtype)
        self._how: Any = {"block": threads, "shared": shared, "constants": constants}
        twists = np.exp(0.5j * np.pi / points * np.arange(points // fft.radices[0]))
        self._tables = [backend.upload(table, kind) for table in (fft.twiddles(), twists)]
        if convolution.kernel is not None:
            values = np.empty(points, complex)
            values[fft.order()] = convolution.response(points, 0.25) / points
            by_thread = values.reshape(fft.radices[0], -1, fft.radices[-1]).T
            self._response = backend.upload(by_thread.reshape(1, points), kind)

    def __call__(self, rows: Array, out: Array, base: Any = None, kernels: Any = None) -> None:
        if kernels is None:
            response = self._response
        else:
            response = cupy.empty((len(kernels), self._points), complex_type(out.dtype))
            self._launch("response", kernels, out, None, response)
        self._launch(self._own.form, rows, out, base, response)

    def _launch(self, form: str, rows: Array, out: Array, base: Any, response: Array) -> None:
        base = rows[:, :0] if base is None else base
        sizes = [n for a in (rows, base) for n in (a.shape[1], a.strides[0] // a.itemsize)]
        sizes += self._points * (len(response) > 1), out.shape[1], self._own.offset
        arrays = Spaced(rows), Spaced(base), *self._tables, response, self._trust, out
        threads = self._how["block"] * len(rows)
        launch(
            "convolve", threads, *arrays, *sizes, _FORMS.index(form), self._own.gain, **self._how
        )


class _Verdict:
    """Whether one kernel agrees with cuFFT on this card. Reaching it never waits for the device.

    Until the host has seen it, `trust` guards the results: it is 1, or NaN if the two differ.
    """

    def __init__(self, points: int, dtype: np.dtype[Any], backend: Backend) -> None:
        self.failed, self._name, self._event = False, backend.name, None
        before = backend.table_bytes
        try:
            self._compare(points, dtype, backend)
        except MemoryError:
            raise
        except Exception as error:
            self._fail(error)
        backend.table_bytes = before

    def _compare(self, points: int, dtype: np.dtype[Any], backend: Backend) -> None:
        noise = np.random.default_rng(0).standard_normal((3, points))
        rows, one = backend.upload(noise, dtype), backend.upload(np.ones(1), dtype)
        each = Convolution(dtype=dtype, length=2 * points, kernel=None, form="both")
        shared = replace(each, kernel=noise[0], form="reversed", offset=3)
        found, expected = (cupy.empty((2, 3, points), dtype) for _ in range(2))
        for i, (convolution, kernels) in enumerate(((each, rows[::-1] / 32), (shared, None))):
            _Kernel(convolution, backend, one)(rows, found[i], rows, kernels)
            ThroughFft(convolution, backend)(rows, expected[i], rows, kernels)
        miss = abs(found - expected).max(axis=(1, 2)) / abs(expected).max(axis=(1, 2))
        self._miss = miss.max(keepdims=True)
        self.trust = cupy.where(self._miss <= BOUNDS[dtype.itemsize], one, one * np.nan)
        self._seen, stream = cupyx.empty_pinned(1, dtype), cupy.cuda.get_current_stream()
        self._miss.get(stream, out=self._seen, blocking=False)
        self._event = stream.record()

    def passes(self, waits: bool) -> bool:
        """As far as is known."""
        if (event := self._event) is None:
            return not self.failed
        if waits:
            event.synchronize()
        elif not event.done:
            cupy.cuda.get_current_stream().wait_event(event)
            return True
        self._event = None
        if not self._seen[0] <= BOUNDS[self._seen.itemsize]:
            self._fail(ArithmeticError(f"it differs from cuFFT by {self._seen[0]:.0e}"))
        return not self.failed

    def _fail(self, error: Exception) -> None:
        self.failed = True
        warn_of_failure(self._name, error)


class _Checked(Fused):
    def __init__(
        self, kernel: _Kernel, passes: Callable[[], bool], plain: Callable[[], Map], row_bytes: int
    ) -> None:
        self._kernel, self._passes, self._plain, self.row_bytes = kernel, passes, plain, row_bytes

    def __call__(self, rows: Array, out: Array, /, *more: Any) -> None:
        (self._kernel if self._passes() else self._plain())(rows, out, *more)


def convolver(convolution: Convolution, backend: Backend, card: Card, waits: bool) -> Map:
    points, dtype = _points(convolution.length), convolution.dtype
    if pinned() is False or _shared_bytes(points, dtype) > card.shared_bytes:
        return ThroughFft(convolution, backend)
    if (verdict := card.verdicts.get((points, dtype))) is None:
        verdict = card.verdicts[points, dtype] = _Verdict(points, dtype, backend)
    if not verdict.passes(waits):
        return ThroughFft(convolution, backend)
    return _Checked(
        _Kernel(convolution, backend, verdict.trust),
        lambda: verdict.passes(False),
        lambda: ThroughFft(convolution, backend),
        2 * points * dtype.itemsize * (convolution.kernel is None),
    )
