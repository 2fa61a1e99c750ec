"""A chain at uneven angles as one launch of `uneven.cu`, compiled for its plan.

The kernel has one FFT for the grid, and then one for each band. A constant that is an array has an
entry for each, in that order. Places and sizes in shared memory count complex values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cupy
import numpy as np

from ...._math.nufft import Stencil
from ...base import Array, Chain
from ..launch import Constants, LaunchOptions, declared, launch
from ..layout import PIECE_BYTES, Fft, by_bin, by_point
from .base import ChainKernel, Upload, end_sizes, never_empty, upload_tables

# In a spreading, a thread sums the nodes of one grid point.
_MOST_SPREAD_DEPTH = 16  # weights that it loads at once
_USUAL_POINTS = 0.95  # the share of the points whose weights should all be loaded at once
_MOST_WEIGHTS = 1 << 20  # in the table, which is padded to the most crowded point

# In a gathering, a task is one thread's share of the nodes of one bin.
_MOST_WAYS = 128  # tasks on one bin
_FEW_WAYS = 8  # more ways must be a multiple of this, as the kernel adds them up in two steps
_MOST_GATHER_DEPTH = 4  # nodes that a task loads at once. HOLDERS has as many entries for each FFT
_CROWDED_ONE_IN = 20  # the depth is chosen for all tasks but the most crowded one in this many


class UnevenKernel(ChainKernel):
    """The forward pass at even frequencies, its adjoint, or the general inverse."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.shared_bytes = _shared_bytes(chain)

    def load(self, upload: Upload) -> None:
        chain = self._chain
        del self._chain  # its tables on the host are no longer needed
        self._to_terms = chain.to_terms
        self._first_gain = chain.first_gain or 0.0

        ffts = _ffts(chain)
        grid, *periods = ffts
        slots, slots_at = _joined([grid.slots(chain.terms.lead), *(fft.slots() for fft in periods)])
        phasors, phasors_at = _joined([*map(_turns, ffts), *(fft.twiddles() for fft in ffts)])

        stencils = [band.stencil for band in chain.bands]
        width = stencils[0].weights.shape[1]
        top = max(int(stencil.first.max()) for stencil in stencils) + width  # no node reaches it
        if chain.to_terms:
            node_tables, node_constants = _spreading(stencils[0], periods[0], top)
        else:
            node_tables, node_constants = _gatherings(chain, grid, periods)

        threads = _threads(chain)
        grid_room, _ = _rooms(chain)
        constants: Constants = {
            "THREADS": threads,
            "SIDE": grid_room,
            "N_SAMPLES": chain.n_samples,
            "N_TERMS": chain.n_terms,
            "N_SUMS": len(chain.terms.scales),
            "N_BANDS": len(stencils),
            "N_NODES": len(stencils[0].first),
            "WIDTH": width,
            "TOP": top,
            "SUMS_FIRST": chain.first_gain is not None,
            "POINTS": [fft.points for fft in ffts],
            "RADICES": [fft.code for fft in ffts],
            "PADS": [fft.pad for fft in ffts],
            "SAMPLES": [0, *(band.n_samples for band in chain.bands)],
            "SLOTS_AT": slots_at,
            "TURNS_AT": phasors_at[: len(ffts)],
            "TWIDDLES_AT": phasors_at[len(ffts) :],
            **end_sizes(chain),
            # The file holds both directions, so those of the other direction need placeholders.
            "DEPTH": 1,
            "HOLDERS": [0] * _MOST_GATHER_DEPTH,
            **{name: [1] * len(ffts) for name in ("WAYS", "DEPTHS", "TASKS_AT", "NODES_AT")},
            **node_constants,
        }
        self._options = LaunchOptions(
            block=threads, shared=int(self.shared_bytes), constants=declared(constants)
        )
        before, after = chain.end_matrices()
        tables = [slots, phasors, chain.terms.scales, never_empty(before), never_empty(after)]
        self._tables = upload_tables(tables + node_tables, chain.dtype, upload)

    def __call__(self, rows: Array, out: Array, passed: Array | None = None, /, *_: object) -> None:
        """Run the chain. Toward the samples, it skips the rows that have `passed` a shortcut."""
        threads = self._options["block"] * len(rows)
        arrays = rows, *self._tables, out
        if self._to_terms:
            launch("to_terms", threads, *arrays, **self._options)
            return
        skips = int(passed is not None)
        if passed is None:
            passed = cupy.empty(1, np.int32)  # a placeholder, which is not read
        launch("to_samples", threads, *arrays, passed, skips, self._first_gain, **self._options)


def _threads(chain: Chain) -> int:
    """The threads of a block, which grow with the length of the grid's FFT."""
    if chain.length <= 1024:
        return 128
    if chain.length <= 4096:
        return 256
    return 512


def _ways(chain: Chain, n_bins: int) -> int:
    """The threads that share each bin of a band in a gathering, so that few are left idle."""
    ways = max(1, min(_threads(chain) // n_bins, _MOST_WAYS))
    if ways > _FEW_WAYS:
        ways -= ways % _FEW_WAYS
    return ways


def _ffts(chain: Chain) -> list[Fft]:
    """The FFT of the grid, and then that of each band's period."""
    # A gathering's taps must not cross a pad, so the grid's pads have room to repeat the next bins.
    gap = 0 if chain.to_terms else chain.bands[0].stencil.weights.shape[1] - 1
    periods = (Fft.of(band.period // 2, chain.dtype) for band in chain.bands)
    return [Fft.of(chain.length // 2, chain.dtype, gap), *periods]


def _turns(fft: Fft) -> Array:
    """The factors with which `mix_pair` makes a real FFT's bins from a complex FFT's."""
    return 1j * np.exp(1j * np.pi / fft.points * np.arange(fft.points // 2 + 1))


def _rooms(chain: Chain) -> tuple[int, int]:
    """The sizes of the two buffers in shared memory: the grid's, and the one beside it.

    Toward the terms, the second holds the nodes. Toward the samples, it holds each period in turn.
    """
    grid_room, *period_rooms = (fft.place(fft.points + 1) for fft in _ffts(chain))
    if chain.to_terms:  # the period is done with before the grid is begun
        return max(grid_room, *period_rooms), len(chain.bands[0].stencil.first)
    threads = _threads(chain)
    side_room = threads  # for each thread's share of the sum of the terms
    for band, room in zip(chain.bands, period_rooms, strict=True):
        if _ways(chain, band.stencil.n_bins) > 1:
            room += threads  # for each thread's share of its bin
        side_room = max(side_room, room)
    return grid_room, side_room


def _shared_bytes(chain: Chain) -> float:
    """The shared memory of a block, or infinity for a chain that the kernel does not take."""
    if chain.ending != "samples" or (chain.to_terms and chain.first_gain is not None):
        return np.inf  # no kernel is written for these
    if chain.to_terms:
        _, begins, ends = by_point(chain.bands[0].stencil)
        if (ends - begins).max() * len(ends) > _MOST_WEIGHTS:
            return np.inf
    return 2 * chain.dtype.itemsize * sum(_rooms(chain))


def _joined(parts: Sequence[Array]) -> tuple[Array, list[int]]:
    """Several tables flattened into one, and where each starts in it. The last entry is its end."""
    starts = np.cumsum([0, *map(np.size, parts)])
    return np.concatenate(parts, axis=None), starts.tolist()


def _spreading(stencil: Stencil, period: Fft, top: int) -> tuple[list[Array], Constants]:
    """The links, factors, spans and weights of the kernel `to_terms`, and its constant DEPTH."""
    width = stencil.weights.shape[1]
    order, begins, ends = by_point(stencil)
    begins, ends = begins[:top], ends[:top]
    counts = ends - begins
    depth = int(np.clip(np.quantile(counts, _USUAL_POINTS), 1, _MOST_SPREAD_DEPTH))
    begins = np.minimum(begins, len(order) - depth)  # every point reads at least `depth` nodes

    # The weights are (depth, point).
    places = begins + np.arange(counts.max())[:, None]
    nodes = order[np.minimum(places, len(order) - 1)]
    taps = np.arange(top) - stencil.first[nodes]
    weights = stencil.weights[nodes, taps.clip(0, width - 1)]
    weights[(taps < 0) | (taps >= width)] *= 0  # such a node does not touch the point

    links = 2 * period.place(stencil.bins) + stencil.mirrored
    factors = stencil.factors / 2  # the kernel's FFT leaves twice the spectrum
    spans = np.concatenate([begins, ends])
    return [links[order], factors[order], spans, weights], {"DEPTH": depth}


class _Gathering(NamedTuple):
    """One band's tables and constants for `band_from_grid`. The most crowded tasks come first."""

    ways: int  # the tasks on each bin
    tasks: Array  # each task's number of nodes, and then the address of each task's sum
    nodes: Array  # (depth, piece, task, value)
    depth: int  # the nodes that a task loads at once
    holders: list[int]  # entry d counts the tasks with more than d nodes


def _gatherings(chain: Chain, grid: Fft, periods: list[Fft]) -> tuple[list[Array], Constants]:
    """The tasks and the nodes of the kernel `to_samples`, and the constants that describe them."""
    bands = [
        _gathering(band.stencil, _ways(chain, band.stencil.n_bins), grid, period)
        for band, period in zip(chain.bands, periods, strict=True)
    ]
    tasks, tasks_at = _joined([band.tasks for band in bands])
    nodes, nodes_at = _joined([band.nodes for band in bands])
    # The first entries are the grid's, and only placeholders.
    constants: Constants = {
        "HOLDERS": [0] * _MOST_GATHER_DEPTH + [count for band in bands for count in band.holders],
        "WAYS": [1, *(band.ways for band in bands)],
        "DEPTHS": [1, *(band.depth for band in bands)],
        "TASKS_AT": [1, *tasks_at],
        "NODES_AT": [1, *nodes_at],
    }
    return [tasks, nodes], constants


def _gathering(stencil: Stencil, ways: int, grid: Fft, period: Fft) -> _Gathering:
    run = PIECE_BYTES // stencil.weights.itemsize
    link_column = stencil.weights.shape[1] + 2

    # A record for each node, as `Node` in uneven.cu reads it, in whole pieces.
    factors = stencil.factors / 2  # the kernel's FFT leaves twice the spectrum
    links = (1 + grid.place(stencil.first)) * np.where(stencil.mirrored, -1, 1)
    records = np.column_stack([stencil.weights, factors.real, factors.imag, links])
    # A last record, which the index −1 picks, stands for no node: zero weights and a valid link.
    records = np.pad(records, ((0, 1), (0, -records.shape[1] % run)))
    records[-1, link_column] = links[0]

    # Each task's nodes as (depth, task), sorted by their number.
    members = by_bin(stencil, ways, stencil.n_bins).reshape(-1, ways * stencil.n_bins)
    counts = (members >= 0).sum(axis=0)
    order = np.argsort(-counts, kind="stable")
    counts = counts[order]
    most_depth = _MOST_GATHER_DEPTH if stencil.weights.dtype == np.float32 else 1
    depth = int(np.clip(counts[len(counts) // _CROWDED_ONE_IN], 1, most_depth))
    members = np.pad(members[:, order], ((0, -len(members) % depth), (0, 0)), constant_values=-1)

    # A task that has its bin to itself writes straight to the period.
    addresses = order if ways > 1 else period.place(order)
    return _Gathering(
        ways=ways,
        tasks=np.concatenate([counts, addresses]),
        nodes=records[members].reshape(*members.shape, -1, run).swapaxes(1, 2),
        depth=depth,
        holders=[int((counts > held).sum()) for held in range(_MOST_GATHER_DEPTH)],
    )
