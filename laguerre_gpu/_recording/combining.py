"""The rules for two recordings: a sum, a product, and terms written under other headers.

A result has one recording, so one of its two operands is the leader: the result takes that
operand's headers, length and origin of time. The first operand leads, unless it is a bare array or
is repeated to match the traces of the second. `of_convolution` has one further exception.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import LaguerreError, warn
from .recording import Recording
from .tables import Seconds, StoreTable


@dataclass(frozen=True)
class Combined:
    """The recording of a sum or a product of two series, and how their terms must be aligned."""

    recording: Recording
    second_leads: bool  # whether the result takes the times of the second operand
    # By how much the terms must still be delayed: of either sign, for all traces or for each. In a
    # correlation, it is those of the first factor.
    lag: Seconds = field(default_factory=lambda: np.zeros(()))


def of_sum(first: Recording, second: Recording) -> Combined:
    """The recording of the sum of two series. It warns if their times differ."""
    batch = _broadcast_batch(first, second)
    if first.is_blank and second.is_blank:
        return Combined(first.shaped(batch), second_leads=False)
    if first.from_shot != second.from_shot and first.has_delays and second.has_delays:
        raise LaguerreError("only one of the series counts time from the shot; give both from_shot")
    second_leads = _second_leads(first, second, batch)
    leader, other = (second, first) if second_leads else (first, second)
    offset = _largest_offset(
        leader, _for_all(leader.time_zero, batch), _for_all(other.time_zero, batch)
    )
    if offset:
        warn(
            f"the two series have different delays, so they are combined out of step: {offset}. "
            "Transform both with from_shot=True, or give a solver's terms the recorded times "
            "through with_coefficients"
        )
    return Combined(_of_result(leader, other, batch), second_leads)


def of_convolution(first: Recording, second: Recording) -> Combined:
    """The recording of a convolution, whose time zero is the sum of those of its factors."""
    batch = _product_batch(first, second)
    second_leads = _second_leads(first, second, batch)
    # From the shot, the result lasts as long as the leader's record. So the longer record leads.
    either_may_lead = first.batch == second.batch and (first.from_shot or second.from_shot)
    if either_may_lead and not math.isclose(first.duration, second.duration):
        second_leads = second.duration > first.duration
    leader, other = (second, first) if second_leads else (first, second)
    recording = _of_result(leader, other, batch)
    lag = other.time_zero
    if not lag.any():
        return Combined(recording, second_leads)
    if not recording.from_shot:
        return Combined(recording.with_delay(recording.delay + _for_all(lag, batch)), second_leads)
    # Time zero must stay the shot, so the terms move instead.
    return Combined(recording, second_leads, _shared_or_each(lag, batch))


def of_correlation(first: Recording, second: Recording) -> Combined:
    """The recording of a correlation, whose time zero is the first factor's less the second's."""
    batch = _product_batch(first, second)
    second_leads = _second_leads(first, second, batch)
    leader, other = (second, first) if second_leads else (first, second)
    recording = _of_result(leader, other, batch)
    if not first.time_zero.any() and not second.time_zero.any():
        return Combined(recording, second_leads)
    if not recording.from_shot:
        time_zero = _for_all(first.time_zero, batch) - _for_all(second.time_zero, batch)
        return Combined(recording.with_delay(time_zero), second_leads)
    # Time zero must stay the shot, as it is for the leader. So the first factor's terms move.
    lag = first.time_zero if second_leads else -second.time_zero
    return Combined(recording, second_leads, _shared_or_each(lag, first.batch))


def _product_batch(first: Recording, second: Recording) -> tuple[int, ...]:
    """The shape of the traces of a convolution or a correlation."""
    batch = _broadcast_batch(first, second)
    if (first.n_traces == 1) != (second.n_traces == 1):  # a single factor adds no axis
        return second.batch if first.n_traces == 1 else first.batch
    return batch


def _shared_or_each(lag: Seconds, batch: tuple[int, ...]) -> Seconds:
    """A lag for each trace, or just one if all are equal: that is quicker, and Dask needs it."""
    return np.array(lag.flat[0]) if (lag == lag.flat[0]).all() else _for_all(lag, batch)


def _second_leads(first: Recording, second: Recording, batch: tuple[int, ...]) -> bool:
    """Whether the second operand is the leader. `batch` is the shape of the result's traces."""
    if second.is_blank:
        return False
    first_is_repeated = first.batch != batch and second.batch == batch
    return first.is_blank or first_is_repeated


def _of_result(leader: Recording, other: Recording, batch: tuple[int, ...]) -> Recording:
    """The recording that a result takes from its leader, before any change of time zero."""
    if leader.batch != batch:
        # The header and the record of a repeated trace are not those of the result. Only the
        # moment of time zero carries over.
        time_zero = _for_all(leader.time_zero, batch)
        blank = Recording.blank(batch, leader.n_samples, leader.dt)
        return blank.with_delay(time_zero) if time_zero.any() else blank
    if not leader.has_headers and other.has_headers and other.batch == batch:
        leader = leader.with_headers_of(other)
    return leader.with_float_samples()


def _broadcast_batch(first: Recording, second: Recording) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first.batch, second.batch)
    except ValueError:
        raise LaguerreError(f"the traces differ: {first.batch} and {second.batch}") from None


def _for_all(times: Seconds, batch: tuple[int, ...]) -> Seconds:
    """Broadcast the times of an operand's traces to the traces of the result."""
    return np.broadcast_to(times.reshape(()) if times.size == 1 else times, batch)


def _largest_offset(recording: Recording, times: Seconds, other_times: Seconds) -> str:
    """Name the trace whose two times differ most, for a message. Return "" if none differ."""
    if recording.is_same_time(times, other_times).all():
        return ""
    apart = np.abs(times - other_times).ravel()
    return f"trace {apart.argmax()} by {apart.max():g} s"


def like(stored: Recording | None, survey: Recording, from_shot: bool | None) -> Recording:
    """The recording for writing terms under a survey's headers, with the terms' origin of time.

    `stored` is the recording of the terms' own store, and None for bare terms. `from_shot` is the
    origin that the user gave, if any.
    """
    if stored is not None and stored.has_delays:
        require_origin(stored, from_shot)
        if not stored.from_shot:
            _compare_delays(stored, survey)
        return survey.with_origin(stored.from_shot)
    if from_shot is None:
        from_shot = _guess_from_shot(stored, survey)
    return survey.with_origin(from_shot)


def require_origin(stored: Recording, from_shot: bool | None) -> None:
    """Refuse an origin that contradicts a store's. Without delays, the two origins are one."""
    if from_shot not in (None, stored.from_shot) and stored.has_delays:
        origin = "the shot" if stored.from_shot else "each trace's first sample"
        raise LaguerreError(
            f"its terms count time from {origin}, and from_shot says otherwise; leave that out"
        )


def _guess_from_shot(stored: Recording | None, survey: Recording) -> bool:
    """Whether terms that have no delays of their own count from the shot."""
    if survey.from_shot or (stored is not None and stored.from_shot):
        return True
    # Bare terms with a store as `like` were made from its terms, and so share their origin.
    origin_is_known = stored is None and isinstance(survey.table, StoreTable)
    if not origin_is_known and survey.has_delays:
        warn(
            "the traces have delays, and time zero of the terms is taken as each trace's first "
            "sample. If it is the shot, give --from-shot, or from_shot=True in Python; "
            "--no-from-shot or from_shot=False silences this warning"
        )
    return False


def _compare_delays(stored: Recording, survey: Recording) -> None:
    """Warn if a survey has other delays than the terms, or refuse it if it counts from the shot.

    Terms that count time from their own first samples fit only their own delays.
    """
    offset = _largest_offset(stored, stored.delay, survey.delay)
    if not offset:
        return
    cause = (
        "the terms count time from each trace's first sample, and `like` has different delays: "
        f"{offset}"
    )
    remedy = "To keep their times, run forward again with --from-shot, or from_shot=True in Python"
    if survey.from_shot:
        raise LaguerreError(f"{cause}, and counts from the shot. {remedy}")
    warn(f"{cause}, so the traces move by that much. {remedy}")
