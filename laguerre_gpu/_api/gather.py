"""Traces in memory, with their headers and their delays."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._backends import to_host
from .._dispatch import checks
from .._dispatch.arrays import bare, batch_of, index_on_host, indexed, located
from .._dispatch.base import ArrayInput
from .._dispatch.units import has_unit, without_unit
from .._errors import LaguerreError, warn
from .._files.segy.headers import DELAY
from .._recording import Recording, pickles
from .._recording.fields import TraceHeaders, is_word, word_of
from .._recording.selection import selected_traces


@dataclass(frozen=True, eq=False, init=False)
class Gather:
    """Traces of shape (trace, sample), `dt` in seconds, and each trace's delay in seconds.

    The delay is the time from the shot to the first sample. `headers` sets fields by segyio's
    names, to one number or one for each trace. Indexing selects traces with their headers.
    ``dataclasses.replace`` changes `traces`, `dt`, `delay` or some `headers`, and keeps the rest.

    Raises
    ------
    LaguerreError
        If `headers` has an unknown name, or values that do not fit their field or the traces, or if
        its delay differs from a `delay` that is not zero. Without `headers`, the traces, `dt` and
        `delay` are checked when they are used.

    Warns
    -----
    LaguerreWarning
        If ``replace`` changes both `delay` and the header's delay, and they differ.

    Examples
    --------
    >>> gather = lg.Gather(np.zeros((24, 500)), dt=0.004, headers={"offset": 25 * np.arange(24)})
    >>> gather[gather.headers["offset"] < 100]
    Gather(shape=(4, 500), dt=0.004)
    """

    traces: Any = field(repr=False)
    dt: float
    delay: Any = field(default=0.0, repr=False)
    # What the gather came with. Users may change `delay` in place: ask `_current_recording`.
    _recording: Recording = field(default=Recording.blank(), repr=False, kw_only=True)

    def __init__(
        self,
        traces: Any,
        dt: float,
        delay: Any = 0.0,
        *,
        headers: Mapping[Any, Any] | None = None,
        _recording: Recording | None = None,
    ) -> None:
        if headers is not None and not isinstance(headers, Mapping):
            raise LaguerreError(
                f"headers must map names to values, not be a {type(headers).__name__}"
            )
        object.__setattr__(self, "traces", traces)
        object.__setattr__(self, "dt", without_unit("dt", dt))
        object.__setattr__(self, "delay", without_unit("delay", delay))
        object.__setattr__(self, "_recording", _recording or Recording.blank())
        if headers:
            recording = self._with_headers(headers)
            object.__setattr__(self, "delay", recording.delay)
            object.__setattr__(self, "_recording", recording)
        elif self._recording.has_headers:
            with suppress(LaguerreError):  # traces that do not match are refused when they are used
                object.__setattr__(self, "_recording", self._current_recording())

    @classmethod
    def _of(cls, traces: ArrayInput, dt: float, recording: Recording) -> "Gather":
        """The gather of traces whose headers and delays are those of `recording`."""
        return cls(traces, dt, recording.delay, _recording=recording)

    def _with_headers(self, headers: Mapping[Any, Any]) -> Recording:
        """The gather's recording with these fields set. A delay among them becomes the gather's."""
        before = self._current_recording()
        after = _with_fields(before, headers)
        if not before.is_same_time(before.delay, after.delay).all():
            conflict = "delay and the header field DelayRecordingTime differ"
            # With new headers, the user has given both. With old ones, `replace` hands on the old
            # delay unasked, so only a delay that has changed was given.
            if not before.has_headers and before.has_delays:
                raise LaguerreError(f"{conflict}; give one")
            if before.has_headers and (before.delay.ravel() != self._recording.delay.ravel()).any():
                warn(f"{conflict}, and the field is used; give one")
        return after

    def _current_recording(self, axis: int | None = None) -> Recording:
        """The recording of the traces as they are now, with time along `axis`.

        It refuses headers or delays that do not match the traces.
        """
        traces, axis = located("traces", self.traces, axis, "time")
        batch = batch_of(traces, axis)
        count = math.prod(batch)
        recording = self._recording
        if recording.has_headers and recording.n_traces != count:
            raise LaguerreError(
                f"the gather has {count} traces and {recording.n_traces} trace headers; index the "
                "gather to keep them in step, or write Gather(traces, dt) for new headers"
            )
        delay = checks.parameter("delay", self.delay, signed=True).ravel()
        one_for_each = len(delay) == count
        if not one_for_each and not _all_equal(delay):
            raise LaguerreError(f"the gather has {count} traces and {len(delay)} delays")
        recording = recording.shaped(batch).with_sampling(traces.shape[axis], self.dt)
        return recording.with_delay(delay.reshape(batch) if one_for_each else delay[0])

    def _readable_recording(self) -> Recording:
        """The recording to read headers from, even where they no longer match the traces."""
        with suppress(LaguerreError):
            return self._current_recording()
        return self._recording

    @property
    def _batch(self) -> tuple[int, ...]:
        """The shape of the traces, without time."""
        traces, time_axis = located("traces", self.traces, None, "time")
        return batch_of(traces, time_axis)

    @property
    def headers(self) -> Mapping[Any, NDArray[Any]]:
        """Trace header fields by segyio's names, such as ``headers["offset"]``.

        ``headers[201, "f4"]`` is any word, by its first byte from 1 and its NumPy type. Each field
        is a copy; ``dataclasses.replace(gather, headers={...})`` gives a gather with new values.
        """
        return self._readable_recording().headers

    @property
    def positions(self) -> Mapping[str, NDArray[np.float64]]:
        """`source_x`, `_y` and `_z`, and the same for `receiver`, with their scalars applied.

        They are in the file's own unit. z is the elevation, so a source's depth lowers it. It
        warns of a scalar that the standard does not allow, and of coordinates that are angles.
        """
        return self._readable_recording().positions

    def __getitem__(self, index: Any) -> "Gather":
        """Select traces by a number, a slice, a list or a mask.

        Returns
        -------
        Gather
            The selected traces, with their headers and delays. A number drops its axis.

        Raises
        ------
        LaguerreError
            If the index selects no trace, or the headers or delays do not match the traces.
        IndexError
            If it is out of range, or has more axes than the traces.
        """
        traces, axis = located("traces", self.traces, None, "time")
        recording = self._current_recording()
        selected = recording.take(selected_traces(index_on_host(index), recording.batch))
        traces, _ = indexed(traces, axis, index)
        return Gather._of(traces, self.dt, selected)

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError("a Gather of a single trace has no len()")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(to_host(bare("traces", self.traces)), dtype, copy=copy)

    @property
    def text(self) -> str:
        """A SEG-Y file's text header, as plain lines, or "" if the gather has none."""
        envelope = self._recording.envelope
        return envelope.text if envelope else ""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recording": pickles.state_of(self._recording)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept the recording in the two attributes that are left out here.
        kept = {name: state[name] for name in state if name not in ("_envelope", "_headers")}
        vars(self).update(kept, _recording=pickles.recording_of_gather(state))

    def __repr__(self) -> str:
        return f"Gather(shape={np.shape(self.traces)}, dt={self.dt:g})"


def _all_equal(delays: NDArray[np.float64]) -> bool:
    """Whether there are delays, and the first can stand for all of them."""
    return len(delays) > 0 and not (delays != delays[0]).any()


def _with_fields(recording: Recording, headers: Mapping[Any, Any]) -> Recording:
    """Set a user's header fields. A delay with a unit is converted, and any other unit refused."""
    if isinstance(headers, TraceHeaders):  # another gather's, which have no units
        return recording.with_fields(headers)
    fields = {}
    delay = None
    for key, values in headers.items():
        if not has_unit(values):
            fields[key] = to_host(without_unit("a header field", values))
        elif word_of(key) == DELAY and not is_word(key):
            delay = checks.parameter("delay", values, signed=True)
        else:
            raise LaguerreError(
                f"the header field {key} holds plain numbers, in the file's own unit and under its "
                "scalar, and these have a unit; convert them, and give the numbers alone"
            )
    recording = recording.with_fields(fields)
    if delay is None:
        return recording
    if delay.shape not in ((), recording.batch):
        raise LaguerreError(f"the gather has {recording.n_traces} traces and {delay.size} delays")
    return recording.with_delay(delay)
