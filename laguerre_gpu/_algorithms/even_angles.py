"""Chains at even angles: the forward pass, its adjoint, and the inverse of a band-limited series.

With k = (η/2)·tan(θ/2), a term is a Fourier coefficient in the angle θ. So one FFT over L even
angles gives the terms directly, with no oversampling:

    a_m = (−1)^m · Σ_l F(k_l)·(1 + 2ik_l/η)·exp(imθ_l) / (2L),   θ_l = 2πl/L

The spectrum F is then needed at uneven frequencies, which is a non-uniform FFT over the samples.
The sum's only error is that term m also receives the terms m ± L. Those of negative order belong to
the function before time zero, so L must leave room for them too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._backends import host_backend
from .._backends.base import Band, Chain, EvenAngles, Shortcut, Wrapping
from .._math.basis import Floats
from .._math.fourier import round_length
from .._math.harmonics import PI, rotation
from .._math.landing import reach, terms_to_hold
from .._math.nufft import SampleGrid, Stencil, alternating
from .._math.special import erfc
from .._memory import require_memory
from .evaluation import flushed, summed_blocks
from .nonuniform import operations
from .problem import Problem

# The factor of each node, from its frequency in cycles a sample.
Gains = Callable[[Floats], NDArray[Any] | float]


@dataclass(frozen=True)
class Angles:
    """The angles below `top` among `length` even ones, and the grid that gives F at each."""

    problem: Problem
    length: int
    top: float  # in radians
    margin: int  # room for predicted samples, on either side of the trace

    @property
    def grid(self) -> SampleGrid:
        return SampleGrid(self.problem.sampling.n_samples + 2 * self.margin, self.problem.dtype)

    @property
    def n_nodes(self) -> int:
        return math.ceil(self.top * self.length / (2 * math.pi))

    @property
    def operations(self) -> float:
        return operations([self.length, self.grid.length], self.n_nodes * self.grid.width)

    def chain(self, gains: Gains, terms: Wrapping, to_terms: bool) -> Chain:
        """The chain from the samples, continued if there is a margin, to the terms; or back."""
        problem, sampling = self.problem, self.problem.sampling
        grid = self.grid
        margin = self.margin
        n_samples = sampling.n_samples
        itemsize = problem.dtype.itemsize
        require_memory(
            self.n_nodes * (150 + 3 * itemsize * grid.width) + 48 * (self.length + grid.length),
            f"a transform between {n_samples:,} samples and {problem.n_terms:,} terms",
            "use fewer terms or shorter traces",
        )
        scales = grid.corrections()
        ends = None
        if margin:
            before = sampling.before() * scales[margin - sampling.n_before : margin]
            after = sampling.after() * scales[margin + n_samples :][: sampling.n_after]
            ends = before, after
        samples = Wrapping(scales[margin : margin + n_samples], n_samples // 2)
        stencil = self._nodes(gains, to_terms, staggered=False).folded(gathers=to_terms)
        return Chain(
            to_terms=to_terms,
            dtype=problem.dtype,
            n_samples=n_samples,
            n_terms=problem.n_terms,
            bands=[Band(stencil, grid.length, n_samples)],
            length=self.length,
            terms=terms,
            ends=ends,
            even=EvenAngles(samples, partial(self._nodes, gains, to_terms, staggered=True)),
        )

    def _nodes(self, gains: Gains, to_terms: bool, staggered: bool) -> Stencil:
        """The stencil between the grid and the angles, not yet folded.

        If `staggered`, each angle and each point of the grid lies half a step higher.
        """
        sampling = self.problem.sampling
        offset = 0.5 if staggered else 0.0
        numbers = np.arange(self.n_nodes, dtype=np.longdouble) + offset
        cycles = np.tan(PI * numbers / self.length) * self.problem.eta * sampling.dt / (4 * PI)
        # The grid holds the spectrum of a trace whose middle sample lies at time zero.
        delays = rotation(-cycles * (sampling.n_samples // 2))
        factors = gains(cycles.astype(float)) * delays / (2 * self.length)
        if not to_terms:  # the angle zero is its own mirror image, and the others count twice
            factors = factors.conj() / np.where(numbers == 0, 2, 1)
        positions = cycles * self.grid.length - offset
        return self.grid.nodes(positions, factors, self.length // 2 + 1)


def _angle(k: float, eta: float) -> float:
    """The angle θ of the angular frequency k."""
    return 2 * math.atan(2 * k / eta)


def _slope(problem: Problem, cycles: Floats) -> Floats:
    """tan(θ/2), which is 2k/η."""
    return 4 * np.pi * cycles / (problem.eta * problem.sampling.dt)


def _n_sums(problem: Problem) -> int:
    """Count the sums that the terms need. Past the function's last term they are all zero."""
    return min(problem.n_sums, _terms_in(problem, problem.end))


def _terms_in(problem: Problem, n_samples: int) -> int:
    """Count the terms that a stretch of `n_samples` of the function can fill."""
    sampling = problem.sampling
    return terms_to_hold(n_samples * sampling.dt, sampling.k_max, problem.eta)


def forward_angles(problem: Problem) -> Angles:
    """The angles of the forward pass: so many that no wanted term receives another."""
    sampling = problem.sampling
    n_after_zero = _terms_in(problem, problem.end)
    n_before_zero = _terms_in(problem, sampling.lead)
    length = round_length(max(n_after_zero, _n_sums(problem) + n_before_zero))
    margin = max(sampling.n_before, sampling.n_after)
    return Angles(problem, length, _angle(sampling.k_max, problem.eta), margin)


def forward_chain(problem: Problem, to_terms: bool) -> Chain:
    """The chain of the forward pass, or of its adjoint."""

    def gains(cycles: Floats) -> NDArray[Any]:
        slope = _slope(problem, cycles)
        # A difference of neighbouring sums multiplies each angle by 2/(1 − i·slope).
        rule = (1 + slope**2) / 2 if problem.differenced else 1 + 1j * slope
        return rule * problem.sampling.spectrum(cycles) * (0.5 + 0.5j * slope) ** problem.alpha

    count = _n_sums(problem)
    scales = problem.sampling.dt * alternating(count)
    if problem.alpha:
        scales *= problem.term_scales()[:count]
    terms = Wrapping(scales, lead=0, differenced=problem.differenced)
    return forward_angles(problem).chain(gains, terms, to_terms)


@dataclass(frozen=True)
class _Head:
    """The first terms of a series, which hold all that lies above the band of its samples."""

    n_terms: int
    sigmas: float  # from the middle of the window to either end
    epsilon: float  # the most of a series' norm above the band: a few times its rounding

    def shares(self) -> Floats:
        """The share of each term that belongs to the head."""
        shares: Floats = erfc(self.sigmas * (2 * np.arange(self.n_terms) / self.n_terms - 1)) / 2
        return shares


# The GPU kernel needs a multiple of 256 terms in float32, and of 128 in float64.
_HEADS = {
    "float32": _Head(n_terms=256, sigmas=3.7, epsilon=5e-7),
    "float64": _Head(n_terms=384, sigmas=5.6, epsilon=2e-14),
}
_MOST_PILE_UP = 16  # times ε: the worst error of any series that passes the check
_LOSSLESS_BAND = 1.1  # times Nyquist
_HIGHEST_BAND = 1.7  # times Nyquist, past which the nodes would leave the grid's first period
# The largest of the terms this far apart stands for a series' peak. One wavelet of low frequency
# fills only some 40 terms, and must not slip between them.
_PROBE_STEP = 32
# The shortcut is tried only if the last `_LAST_TERMS` terms are below `_LAST_TERMS_LIMIT`·ε times
# that peak. The limit is well above their rounding.
_LAST_TERMS = 8
_LAST_TERMS_LIMIT = 40
_WORTH_TRYING = 0.75  # of the general inverse's operations


def shortcut(problem: Problem, general_operations: float) -> Shortcut | None:
    """The inverse of band-limited series, unless it would seldom apply or save little."""
    # The inverse filters nothing, so it has the samples' band, whatever the forward pass kept.
    sampling = replace(problem.sampling, max_frequency=None)
    eta, n_terms = problem.eta, problem.n_terms
    head = _HEADS[problem.dtype.name]
    nyquist = math.pi / sampling.dt
    duration = sampling.n_samples * sampling.dt
    # With fewer terms, a series was most likely cut short, and a cut has all frequencies.
    fewest_terms = max(2 * head.n_terms, terms_to_hold(duration, _LOSSLESS_BAND * nyquist, eta))
    if problem.alpha or n_terms < fewest_terms:
        return None

    # The head's window widens the step at the edge of the band.
    middle = _angle(nyquist, eta)
    edge = _angle(sampling.k_max, eta)
    top = middle + math.hypot(edge - middle, 4 * head.sigmas**2 / head.n_terms)
    # What the check lets through can pile up in the second sample, by this factor. That follows
    # from Cauchy–Schwarz, since Σ l_m(x)² over n terms is about √(n/x)/π. The 10 stands for π².
    pile_up = (n_terms * eta * sampling.dt / 10) ** 0.25
    epsilon = head.epsilon * min(1, _MOST_PILE_UP / pile_up)
    if top > _angle(_HIGHEST_BAND * nyquist, eta) or epsilon < head.epsilon / 2:
        return None

    # The chain sums the series less its head. The head is summed directly, at the early samples.
    k_top = eta / 2 * math.tan(top / 2)
    length = round_length(max(n_terms, terms_to_hold(duration, k_top, eta)))
    angles = Angles(problem, length, top, margin=0)
    n_early = math.ceil(reach(head.n_terms, eta, sampling.double) / sampling.dt)
    n_early = min(n_early, sampling.n_samples)
    if angles.operations + head.n_terms * n_early / 2 > _WORTH_TRYING * general_operations:
        return None

    def gains(cycles: Floats) -> NDArray[Any]:
        return eta * (1 + 1j * _slope(problem, cycles))

    # η stays out of these scales, so that the check does not depend on the unit of time.
    scales = alternating(n_terms)
    scales[: head.n_terms] *= 1 - head.shares()
    chain = angles.chain(gains, Wrapping(scales, lead=0), to_terms=False)
    return Shortcut(
        chain=replace(chain, first_gain=eta),
        head=_head_table(problem, head, n_early),
        bound=epsilon * math.sqrt(length / 2),  # by Parseval, over the bins that a real FFT keeps
        probe_step=_PROBE_STEP,
        n_last=_LAST_TERMS,
        last_bound=_LAST_TERMS_LIMIT * head.epsilon,
    )


def _head_table(problem: Problem, head: _Head, n_early: int) -> NDArray[Any]:
    """η·l_m(ηt) times the head's share of term m, and zero past the reach of that term."""
    eta = problem.eta
    sampling = problem.sampling
    times = sampling.times()[:n_early]
    table = np.empty((head.n_terms, n_early))
    for samples, terms, values in summed_blocks(host_backend(), head.n_terms, eta * times, 0.0):
        table[terms, samples] = values
    reaches = [reach(m + 1, eta, sampling.double) for m in range(head.n_terms)]
    within_reach = times < np.array(reaches)[:, None]
    table *= np.where(within_reach, head.shares()[:, None], 0.0)
    return flushed(table, eta, problem.dtype)
