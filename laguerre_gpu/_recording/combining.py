"""The rules for two recordings: a sum, a convolution, and terms written under other headers."""

from dataclasses import dataclass

import numpy as np

from .._errors import LaguerreError, warn
from .recording import Recording
from .tables import Seconds

_SAME_TIME = 1e-4  # of a step: two times that differ by less are one
_FROM_SHOT = "--from-shot, or from_shot=True in Python"


@dataclass(frozen=True)
class Convolved:
    """The recording of a convolution, and by how much its terms must still be delayed."""

    recording: Recording
    lag: Seconds  # of either sign; one for all traces, or one for each


def of_sum(first: Recording, second: Recording) -> Recording:
    """The recording of the sum of two series. It warns if their times differ."""
    batch = _broadcast_batch(first, second)
    if first.is_blank and second.is_blank:
        return first.shaped(batch)
    if first.from_shot != second.from_shot and first.has_delays and second.has_delays:
        raise LaguerreError("only one of the series counts time from the shot; give both from_shot")
    apart = np.abs(_for_all(first.time_zero, batch) - _for_all(second.time_zero, batch)).ravel()
    if apart.max() > _SAME_TIME * min(first.dt, second.dt):
        warn(
            f"the two series have other delays, so their traces are combined out of step: trace "
            f"{apart.argmax()} by {apart.max():g} s. Transform both with from_shot=True, or give a "
            "solver's terms the recorded times through with_coefficients"
        )
    return _leader(first, second, batch)[0]


def of_convolution(first: Recording, second: Recording) -> Convolved:
    """The recording of a convolution, whose time zero is the sum of those of its factors."""
    batch = _broadcast_batch(first, second)
    if (first.n_traces == 1) != (second.n_traces == 1):  # a single factor adds no axis
        batch = second.batch if first.n_traces == 1 else first.batch
    recording, other = _leader(first, second, batch)
    lag = other.time_zero
    if not lag.any():
        return Convolved(recording, np.zeros(()))
    if recording.from_shot:  # time zero must stay the shot, so the terms move instead
        is_shared = (lag == lag.flat[0]).all()
        return Convolved(recording, np.array(lag.flat[0]) if is_shared else _for_all(lag, batch))
    return Convolved(recording.with_delay(recording.delay + _for_all(lag, batch)), np.zeros(()))


def _broadcast_batch(first: Recording, second: Recording) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first.batch, second.batch)
    except ValueError:
        raise LaguerreError(f"the traces differ: {first.batch} and {second.batch}") from None


def _for_all(times: Seconds, batch: tuple[int, ...]) -> Seconds:
    """The times of a factor's traces, for each trace of the result."""
    return np.broadcast_to(times.reshape(()) if times.size == 1 else times, batch)


def _leader(
    first: Recording, second: Recording, batch: tuple[int, ...]
) -> tuple[Recording, Recording]:
    """The recording that a result takes, and that of the other operand.

    The times come from the first operand that knows them for all traces, or else from the first
    that knows any. The headers come from the first that has them for all traces.
    """

    def knowledge(recording: Recording) -> int:
        return 0 if recording.is_blank else 2 if recording.batch == batch else 1

    leader, other = (second, first) if knowledge(second) > knowledge(first) else (first, second)
    if leader.is_blank:
        return leader.shaped(batch), other
    if leader.batch != batch:  # the header of one trace is not that of many
        spread = Recording.blank(batch, leader.n_samples, leader.dt).with_origin(leader.from_shot)
        leader = spread.with_delay(_for_all(leader.delay, batch))
    if not leader.has_headers and other.has_headers and other.batch == batch:
        leader = leader.with_headers_of(other)
    return leader.of_changed_values(), other


def of_inverse(
    stored: Recording | None, like: Recording | None, from_shot: bool | None, *, like_store: bool
) -> Recording | None:
    """The recording that a file's inverse writes. Its origin is that of the terms.

    `stored` is that of the terms' own store, and None for bare terms. `like` gives the headers and
    the delays in its place. `from_shot` is the origin that the user gave, if any.
    """
    written = like or stored
    if written is None or (like is None and from_shot is None):
        return written
    if stored and stored.has_delays:
        _refuse_contradiction(stored, from_shot)
        if like and not stored.from_shot:
            _compare_delays(stored, like)
        return written.with_origin(stored.from_shot)

    # Terms with no delays of their own may count from the shot, or from the delays of `like`.
    if from_shot is not None:
        return written.with_origin(from_shot)
    if written.from_shot or (stored and stored.from_shot):
        return written.with_origin(True)
    comes_from_like = like_store and stored is None
    if not comes_from_like and written.has_delays:
        warn(
            "the traces have delays, and time zero of the terms is taken as each trace's first "
            f"sample; if it is the shot, give {_FROM_SHOT}. Otherwise --no-from-shot or "
            "from_shot=False says so"
        )
    return written


def _refuse_contradiction(stored: Recording, from_shot: bool | None) -> None:
    if from_shot not in (None, stored.from_shot):
        origin = "the shot" if stored.from_shot else "each trace's first sample"
        raise LaguerreError(
            f"its terms count time from {origin}, and from_shot says otherwise; leave that out"
        )


def _compare_delays(stored: Recording, like: Recording) -> None:
    """For terms that count from their own first samples, and so fit only their own delays."""
    apart = np.abs(stored.delay - like.delay)
    if apart.max() <= _SAME_TIME * stored.dt:
        return
    cause = (
        "its terms count time from each trace's first sample, and `like` has other delays: trace "
        f"{apart.argmax()} by {apart.max():g} s"
    )
    remedy = f"To keep their times, run forward again with {_FROM_SHOT}"
    if like.from_shot:
        raise LaguerreError(f"{cause}, and counts from the shot. {remedy}")
    warn(f"{cause}, so the traces move by that much. {remedy}")
