"""Choosing the layout of a SEG-Y or SU file, among all that its headers may mean."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import LaguerreError
from . import headers as h
from .claims import Claims, count_at, overflowed_layout, su_layouts, wrapped_layouts
from .content import Content, half_empty
from .fitting import Evidence, Fit, Layout, fit
from .walking import Walk, walk

ALWAYS_WALKED = 4096  # up to this many traces, the start of each is looked at


class _Rank(NamedTuple):
    """What speaks for a fit, with the weightiest first. The greater rank wins."""

    evidence: Evidence
    has_no_strays: bool
    framed_by_text: bool
    is_whole: bool
    first_count_agrees: bool
    first_header_is_filled: bool
    has_no_padding: bool


def _rank(candidate: Fit) -> _Rank:
    return _Rank(
        evidence=candidate.evidence,
        has_no_strays=not candidate.strays,
        framed_by_text=candidate.framed_by_text,
        is_whole=not candidate.cut_bytes,
        first_count_agrees=candidate.first_count_agrees,
        first_header_is_filled=bool(candidate.headers[0].any()),
        has_no_padding=not candidate.padding,
    )


def choose_su(content: Content, sample_format: str) -> Fit | Walk | None:
    """The best reading of the file as SU, if there is any."""
    layouts = su_layouts(content, sample_format)
    likelier = layouts[0]
    fits = _fits(content, layouts)
    if not _any_proven(fits):
        wrapped = _wrapped_fits(content, layouts)
        fits += [longer for longer in wrapped if longer.proven or not longer.cut_bytes]
    if not _any_proven(fits):
        overflowed = overflowed_layout(content, likelier)
        if overflowed is not None:
            fits += _fits(content, [overflowed])
    credible = [candidate for candidate in fits if _is_credible_su(candidate, likelier.order)]
    best = max(credible, key=_rank, default=None)
    return _better_walk(content, best, layouts) or best


def _is_credible_su(candidate: Fit, likelier_order: str) -> bool:
    first = candidate.headers[0]
    if not first.any():
        return False
    if candidate.proven:
        return True
    # One header proves nothing. It must be in the likelier byte order, unless padding follows the
    # trace. If the file is cut short, the header must also be mostly zeros.
    order_is_credible = candidate.layout.order == likelier_order or candidate.padding > 1
    size_is_credible = not candidate.cut_bytes or bool(np.mean(first == 0) > 0.5)
    return order_is_credible and size_is_credible


def choose_segy(content: Content, claims: Claims, declared: Layout) -> Fit | Walk | None:
    """The best reading of the file as SEG-Y, if there is any. A tie between two is refused."""
    variants = list(claims.variants(declared))
    with_trace_counts = [
        replace(layout, n_samples=count_at(content, layout.start, layout.order))
        for layout in variants
    ]
    fits = _fits(content, dict.fromkeys([*variants, *with_trace_counts]))
    if not _any_proven(fits):
        fits += _wrapped_fits(content, variants)
    credible = [candidate for candidate in fits if _is_credible_segy(content, candidate, declared)]
    best = max(credible, key=_rank, default=None)

    is_flawless = best is not None and best.proven and not best.cut_bytes and not best.strays
    has_one_length = claims[h.FIXED_LENGTH] == 1 and is_flawless
    if not has_one_length:
        ragged = _better_walk(content, best, variants)
        if ragged is not None:
            return ragged
    # The declared layout comes first, and so wins a tie if the first trace header confirms it.
    if best is not None and not best.first_count_agrees:
        _refuse_a_tie(best, credible)
    return best


def _is_credible_segy(content: Content, candidate: Fit, declared: Layout) -> bool:
    """A layout that the binary header does not declare needs proof, or else to fill the file."""
    if candidate.proven or replace(candidate.layout, trailer=declared.trailer) == declared:
        return True
    fills_the_file = not candidate.cut_bytes and candidate.layout.start < content.unpadded_size
    if not fills_the_file:
        return False
    if candidate.first_count_agrees:
        return True
    return not candidate.padding and bool(half_empty(candidate.headers).all())


def _refuse_a_tie(best: Fit, fits: list[Fit]) -> None:
    for other in fits:
        if _rank(other) == _rank(best) and not _give_the_same_traces(best, other):
            raise LaguerreError(
                f"two layouts fit it: {best.n_traces} {best.layout}, or {other.n_traces} "
                f"{other.layout}; correct its binary header"
            )


def _give_the_same_traces(first: Fit, second: Fit) -> bool:
    same_layout = replace(first.layout, trailer=0) == replace(second.layout, trailer=0)
    return same_layout and first.n_traces == second.n_traces


def _fits(content: Content, layouts: Iterable[Layout]) -> list[Fit]:
    """The fits of those layouts under which the trace headers line up."""
    tested = (fit(content, layout) for layout in layouts)
    return [candidate for candidate in tested if candidate is not None]


def _wrapped_fits(content: Content, layouts: list[Layout]) -> list[Fit]:
    """The fits of traces that are too long for the 16 bits in which a header counts samples."""
    longer = (wrapped for layout in layouts for wrapped in wrapped_layouts(content, layout))
    return _fits(content, longer)


def _any_proven(fits: list[Fit]) -> bool:
    return any(candidate.proven for candidate in fits)


def _better_walk(content: Content, best: Fit | None, layouts: list[Layout]) -> Walk | None:
    """A reading with traces of several lengths, if that is better than the best fit.

    From the few headers that a fit reads, such traces can look as if they had one length.
    """
    if best is not None and _is_long_and_uniform(best):
        return None
    tried = (walk(content, layout) for layout in layouts)
    walks = [walked for walked in tried if walked is not None]
    if not walks:
        return None
    farthest = max(walks, key=lambda walked: (not walked.cut_bytes, walked.n_traces))
    # A wrong count in the last header makes a walk too, but one that stops short.
    best_is_sound = best is not None and not best.cut_bytes and not best.strays
    return None if farthest.cut_bytes and best_is_sound else farthest


def _is_long_and_uniform(best: Fit) -> bool:
    """Whether a file has too many traces to walk without cause, and gives no cause."""
    if not best.proven or best.cut_bytes or best.n_traces <= ALWAYS_WALKED:
        return False
    counts = h.field(best.headers, h.TRACE_SAMPLES, best.layout.order)
    return bool((counts == counts[0]).all())
