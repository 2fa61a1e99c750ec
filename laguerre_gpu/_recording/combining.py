"""The rules for two recordings: a sum, a product, and terms written under other headers."""

import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import LaguerreError, warn
from .recording import Recording
from .tables import Seconds, StoreTable


@dataclass(frozen=True)
class Combined:
    """What a sum or a product of two series knows of its traces."""

    recording: Recording
    second_leads: bool  # whether its times are those of the second operand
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
    if offset := _offset(
        leader, _for_all(leader.time_zero, batch), _for_all(other.time_zero, batch)
    ):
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
    # From the shot, the result lasts as long as the leader's record. A wavelet's is the shorter.
    either_may_lead = first.batch == second.batch and (first.from_shot or second.from_shot)
    if either_may_lead and not math.isclose(first.duration, second.duration):
        second_leads = second.duration > first.duration
    leader, other = (second, first) if second_leads else (first, second)
    recording, lag = _of_result(leader, other, batch), other.time_zero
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
    batch = _broadcast_batch(first, second)
    if (first.n_traces == 1) != (second.n_traces == 1):  # a single factor adds no axis
        return second.batch if first.n_traces == 1 else first.batch
    return batch


def _shared_or_each(lag: Seconds, batch: tuple[int, ...]) -> Seconds:
    """One lag for all traces where that will do, as it is quicker and Dask needs it."""
    return np.array(lag.flat[0]) if (lag == lag.flat[0]).all() else _for_all(lag, batch)


def _second_leads(first: Recording, second: Recording, batch: tuple[int, ...]) -> bool:
    """Whether the first is a bare array, or is repeated to match the traces of the second."""
    return not second.is_blank and (first.is_blank or first.batch != second.batch == batch)


def _of_result(leader: Recording, other: Recording, batch: tuple[int, ...]) -> Recording:
    if leader.batch != batch:
        # The header and the record of a repeated trace are not those of the result. Only the
        # moment of time zero carries over.
        time_zero = _for_all(leader.time_zero, batch)
        leader = Recording.blank(batch, leader.n_samples, leader.dt)
        return leader.with_delay(time_zero) if time_zero.any() else leader
    if not leader.has_headers and other.has_headers and other.batch == batch:
        leader = leader.with_headers_of(other)
    return leader.with_float_samples()


def _broadcast_batch(first: Recording, second: Recording) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first.batch, second.batch)
    except ValueError:
        raise LaguerreError(f"the traces differ: {first.batch} and {second.batch}") from None


def _for_all(times: Seconds, batch: tuple[int, ...]) -> Seconds:
    """The times of an operand's traces, for each trace of the result."""
    return np.broadcast_to(times.reshape(()) if times.size == 1 else times, batch)


def _offset(recording: Recording, times: Seconds, other_times: Seconds) -> str:
    """For a message: the trace whose two times differ most, or "" if none differ."""
    if recording.is_same_time(times, other_times).all():
        return ""
    apart = np.abs(times - other_times).ravel()
    return f"trace {apart.argmax()} by {apart.max():g} s"


def like(stored: Recording | None, survey: Recording, from_shot: bool | None) -> Recording:
    """The recording of a survey, for writing other terms under it, with the origin of those.

    `stored` is the recording of the terms' own store, and None for bare terms. `from_shot` is the
    origin that the user gave, if any.
    """
    if stored is not None and stored.has_delays:
        require_origin(stored, from_shot)
        if not stored.from_shot:
            _compare_delays(stored, survey)
        return survey.with_origin(stored.from_shot)
    return survey.with_origin(_guessed_origin(stored, survey) if from_shot is None else from_shot)


def require_origin(stored: Recording, from_shot: bool | None) -> None:
    """Refuse an origin that contradicts a store's. Without delays, the two origins are one."""
    if from_shot not in (None, stored.from_shot) and stored.has_delays:
        origin = "the shot" if stored.from_shot else "each trace's first sample"
        raise LaguerreError(
            f"its terms count time from {origin}, and from_shot says otherwise; leave that out"
        )


def _guessed_origin(stored: Recording | None, survey: Recording) -> bool:
    """Whether terms that have no delays of their own count from the shot."""
    if survey.from_shot or (stored is not None and stored.from_shot):
        return True
    # Bare terms that are like a store were made from its terms, and so share their origin.
    store_says = stored is None and isinstance(survey.table, StoreTable)
    if not store_says and survey.has_delays:
        warn(
            "the traces have delays, and time zero of the terms is taken as each trace's first "
            "sample. If it is the shot, give --from-shot, or from_shot=True in Python; "
            "--no-from-shot or from_shot=False silences this warning"
        )
    return False


def _compare_delays(stored: Recording, survey: Recording) -> None:
    """Terms that count from their own first samples fit only their own delays."""
    if not (offset := _offset(stored, stored.delay, survey.delay)):
        return
    cause = (
        "the terms count time from each trace's first sample, and `like` has different delays: "
        f"{offset}"
    )
    remedy = "To keep their times, run forward again with --from-shot, or from_shot=True in Python"
    if survey.from_shot:
        raise LaguerreError(f"{cause}, and counts from the shot. {remedy}")
    warn(f"{cause}, so the traces move by that much. {remedy}")
