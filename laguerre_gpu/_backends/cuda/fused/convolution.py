"""A convolution as one launch of `convolution.cu`, and the check of each such kernel."""

from dataclasses import replace
from typing import Any

import cupy
import cupyx
import numpy as np

from ...._math.fourier import complex_type
from ...base import FORMS, Array, Backend, Convolution, Fused, Map
from ...convolution import ThroughFft
from ..card import Card
from ..launch import WARP, LaunchOptions, Spaced, declared, launch
from ..layout import Fft
from .choice import BOUNDS, fused_by_environment, warn_of_failure

_FORMS = *FORMS, "response"  # as in convolution.cu. The last writes the rows' responses
_LEAST_POINTS = 256  # shorter convolutions all share the kernel of this size
_MOST_PADDING = 16  # points in an FFT: one after each of its parts, of which there are up to 16
_LEAST_THREADS, _MOST_THREADS = 64, 512  # in a block


def _points(length: int) -> int:
    """The complex points of the FFT that holds `length` reals: 1, 3 or 5 times a power of two.

    With only three sizes to an octave, a new length seldom needs a compiler.
    """
    least = max(_LEAST_POINTS, length // 2)
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5))


def _shared_bytes(points: int, dtype: np.dtype[Any]) -> int:
    return 2 * dtype.itemsize * (points + _MOST_PADDING)


class _Kernel:
    """The tables and the launches of one convolution. Each product is multiplied by `trust`."""

    def __init__(self, convolution: Convolution, backend: Backend, trust: Array) -> None:
        points = _points(convolution.length)
        self._convolution = convolution
        self._trust = trust
        self._points = points

        fft = Fft.of(points, convolution.dtype)
        warps = -(-fft.part // WARP)  # for a thread on each butterfly of the first pass
        threads = min(_MOST_THREADS, max(_LEAST_THREADS, warps * WARP))
        self._options = LaunchOptions(
            block=threads,
            shared=_shared_bytes(points, convolution.dtype),
            constants=declared(
                {"THREADS": threads, "POINTS": points, "RADICES": [fft.code], "PAD": fft.pad}
            ),
        )

        dtype = complex_type(convolution.dtype)
        twists = np.exp(0.5j * np.pi / points * np.arange(fft.part))
        self._tables = [backend.upload(table, dtype) for table in (fft.twiddles(), twists)]
        if convolution.kernel is not None:  # at the roots of w^points = i
            values = np.empty(points, complex)
            values[fft.order()] = convolution.response(points, 0.25) / points
            by_thread = values.reshape(fft.radices[0], -1, fft.radices[-1]).T
            self._response = backend.upload(by_thread.reshape(1, points), dtype)

    def __call__(
        self, rows: Array, out: Array, base: Array | None = None, kernels: Array | None = None
    ) -> None:
        if kernels is None:
            response = self._response
        else:
            response = cupy.empty((len(kernels), self._points), complex_type(out.dtype))
            self._launch("response", kernels, out, None, response)
        self._launch(self._convolution.form, rows, out, base, response)

    def _launch(
        self, form: str, rows: Array, out: Array, base: Array | None, response: Array
    ) -> None:
        if base is None:
            base = rows[:, :0]
        response_stride = self._points if len(response) > 1 else 0  # a lone one serves all rows
        launch(
            "convolve",
            self._options["block"] * len(rows),
            Spaced(rows),
            Spaced(base),
            *self._tables,
            response,
            self._trust,
            out,
            rows.shape[1],
            rows.strides[0] // rows.itemsize,
            base.shape[1],
            base.strides[0] // base.itemsize,
            response_stride,
            out.shape[1],
            self._convolution.offset,
            _FORMS.index(form),
            self._convolution.gain,
            **self._options,
        )


class Verdict:
    """Whether one kernel agrees with cuFFT on this card. Reaching it never waits for the device.

    Until the host has seen it, `trust` guards the results: it is 1, or NaN if the two differ.
    """

    def __init__(self, points: int, dtype: np.dtype[Any], backend: Backend) -> None:
        self.failed = False
        self._device = backend.name
        self._event: cupy.cuda.Event | None = None  # follows the comparison, until that is seen
        bytes_before = backend.table_bytes
        try:
            self._compare(points, dtype, backend)
        except MemoryError:
            raise
        except Exception as error:
            self._fail(error)
        backend.table_bytes = bytes_before  # the trial's tables are not kept

    def _compare(self, points: int, dtype: np.dtype[Any], backend: Backend) -> None:
        """Queue two convolutions of noise by both paths, and the download of their difference."""
        noise = np.random.default_rng(0).standard_normal((3, points))
        rows = backend.upload(noise, dtype)
        one = backend.upload(np.ones(1), dtype)
        # Between them, the trials use every form, an offset, and both ways to give a kernel.
        per_row = Convolution(dtype=dtype, length=2 * points, kernel=None, form="both")
        fixed = replace(per_row, kernel=noise[0], form="reversed", offset=3)
        trials = (per_row, rows[::-1] / 32), (fixed, None)
        actual = cupy.empty((len(trials), *rows.shape), dtype)
        expected = cupy.empty((len(trials), *rows.shape), dtype)
        for trial, (convolution, kernels) in enumerate(trials):
            _Kernel(convolution, backend, one)(rows, actual[trial], rows, kernels)
            ThroughFft(convolution, backend)(rows, expected[trial], rows, kernels)
        misses = abs(actual - expected).max(axis=(1, 2)) / abs(expected).max(axis=(1, 2))
        self._miss = misses.max(keepdims=True)
        self.trust = cupy.where(self._miss <= BOUNDS[dtype.itemsize], one, one * np.nan)
        self._host_miss = cupyx.empty_pinned(1, dtype)
        stream = cupy.cuda.get_current_stream()
        self._miss.get(stream, out=self._host_miss, blocking=False)
        self._event = stream.record()

    def passes(self, waits: bool) -> bool:
        """Whether the kernel may be used. Unless the host `waits`, it may while the check runs."""
        event = self._event
        if event is None:
            return not self.failed
        if waits:
            event.synchronize()
        elif not event.done:
            cupy.cuda.get_current_stream().wait_event(event)
            return True
        self._event = None
        miss = self._host_miss[0]
        if not miss <= BOUNDS[self._host_miss.itemsize]:  # NaN fails too
            self._fail(ArithmeticError(f"it differs from cuFFT by {miss:.0e}"))
        return not self.failed

    def _fail(self, error: Exception) -> None:
        self.failed = True
        warn_of_failure(self._device, error)


class _Checked(Fused):
    """A fused convolution that gives way to cuFFT if its verdict turns out against it."""

    def __init__(self, convolution: Convolution, backend: Backend, verdict: Verdict) -> None:
        self._convolution = convolution
        self._backend = backend
        self._verdict = verdict
        self._kernel = _Kernel(convolution, backend, verdict.trust)
        self.row_bytes = 0
        if convolution.kernel is None:  # each row may bring a kernel, whose response is stored
            self.row_bytes = 2 * _points(convolution.length) * convolution.dtype.itemsize

    def __call__(self, rows: Array, out: Array, /, *extras: Array | None) -> None:
        if self._verdict.passes(waits=False):
            self._kernel(rows, out, *extras)
        else:
            ThroughFft(self._convolution, self._backend)(rows, out, *extras)


def convolver(convolution: Convolution, backend: Backend, card: Card, waits: bool) -> Map:
    """The fused convolution if it is allowed, fits and has not failed, or else the cuFFT path."""
    points = _points(convolution.length)
    dtype = convolution.dtype
    if fused_by_environment() is False or _shared_bytes(points, dtype) > card.shared_bytes:
        return ThroughFft(convolution, backend)
    verdict = card.verdicts.get((points, dtype))
    if verdict is None:
        verdict = Verdict(points, dtype, backend)
        card.verdicts[points, dtype] = verdict
    if not verdict.passes(waits):
        return ThroughFft(convolution, backend)
    return _Checked(convolution, backend, verdict)
