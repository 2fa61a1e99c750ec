"""A chain at uneven angles as one launch of `uneven.cu`, compiled for its plan."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ...._math.fourier import complex_type
from ...._math.nufft import Stencil
from ...base import Array, Chain
from ..launch import declared, launch
from ..layout import Fft, by_bin, by_point
from .base import ChainKernel, Upload, end_sizes

_MOST_WAYS, _MOST_HELD = 128, 16
_MOST_WEIGHTS = 1 << 20  # of a spreading, which are padded to its most crowded point


def _threads(chain: Chain) -> int:
    return 128 if chain.length <= 1024 else 256 if chain.length <= 4096 else 512


def _ways(chain: Chain, n_bins: int) -> int:
    ways = max(1, min(_threads(chain) // n_bins, _MOST_WAYS))
    return ways - ways % 8 * (ways > 8)


def _ffts(chain: Chain) -> list[Fft]:
    """The grid's, in which a gathering's taps must not cross a pad, and then the bands'."""
    gap = 0 if chain.to_terms else chain.bands[0].stencil.weights.shape[1] - 1
    periods = (Fft.of(band.period // 2, chain.dtype) for band in chain.bands)
    return [Fft.of(chain.length // 2, chain.dtype, gap), *periods]


def _rooms(chain: Chain) -> tuple[int, int]:
    """The points of the two buffers: the grid's, and that of the nodes or of the periods."""
    rooms = [fft.place(fft.points + 1) for fft in _ffts(chain)]
    if chain.to_terms:  # the period is done with before the grid is begun
        return max(rooms), len(chain.bands[0].stencil.first)
    threads, shared = _threads(chain), [_ways(chain, b.stencil.n_bins) > 1 for b in chain.bands]
    return rooms[0], max(
        threads, *(r + threads * s for r, s in zip(rooms[1:], shared, strict=True))
    )


def _shared_bytes(chain: Chain) -> float:
    if chain.ending != "samples" or (chain.to_terms and chain.first_gain is not None):
        return np.inf  # no kernel is written for these
    if chain.to_terms:
        _, begins, ends = by_point(chain.bands[0].stencil)
        if (ends - begins).max() * len(ends) > _MOST_WEIGHTS:
            return np.inf
    return 2 * chain.dtype.itemsize * sum(_rooms(chain))


def _joined(parts: Sequence[NDArray[Any]]) -> tuple[NDArray[Any], list[int]]:
    """And where each part starts."""
    return np.concatenate(parts, axis=None), np.cumsum([0, *map(np.size, parts)]).tolist()


def _spreading(stencil: Stencil, period: Fft, top: int) -> tuple[list[NDArray[Any]], int]:
    """The links, factors, spans and weights of `to_terms`, and the depth of most points."""
    order, begins, ends = by_point(stencil)
    counts, width = (ends - begins)[:top], stencil.weights.shape[1]
    depth = int(np.clip(np.quantile(counts, 0.95), 1, _MOST_HELD))
    begins = np.minimum(begins[:top], len(order) - depth)
    places = begins + np.arange(counts.max())[:, None]
    nodes = order[np.minimum(places, len(order) - 1)]
    taps = np.arange(top) - stencil.first[nodes]
    weights = stencil.weights[nodes, taps.clip(0, width - 1)] * ((taps >= 0) & (taps < width))
    links = 2 * period.place(stencil.bins) + stencil.mirrored
    return [links[order], stencil.factors[order] / 2, np.r_[begins, ends[:top]], weights], depth


def _gathering(stencil: Stencil, ways: int, grid: Fft, period: Fft) -> tuple[Any, ...]:
    """The tasks and the nodes of `band_from_grid`, and its constants DEPTHS and HOLDERS."""
    run, factors = 16 // stencil.weights.itemsize, stencil.factors / 2  # as the FFT doubles
    links = (1 + grid.place(stencil.first)) * np.where(stencil.mirrored, -1, 1)
    nodes = np.column_stack([stencil.weights, factors.real, factors.imag, links])
    nodes = np.pad(nodes, ((0, 1), (0, -nodes.shape[1] % run)))
    nodes[-1, stencil.weights.shape[1] + 2] = links[0]  # no node at all
    members = by_bin(stencil, ways, stencil.n_bins).reshape(-1, ways * stencil.n_bins)
    counts = (members >= 0).sum(axis=0)
    order = np.argsort(-counts, kind="stable")
    depth = int(np.clip(counts[order[len(order) // 20]], 1, 4 if run == 4 else 1))
    members = np.pad(members[:, order], ((0, -len(members) % depth), (0, 0)), constant_values=-1)
    table = nodes[members].reshape(*members.shape, -1, run).swapaxes(1, 2)
    tasks = np.r_[counts[order], order if ways > 1 else period.place(order)]
    return tasks, table, depth, [int((counts > d).sum()) for d in range(4)]


class UnevenKernel(ChainKernel):
    def __init__(self, chain: Chain) -> None:
        self._chain, self.shared_bytes = chain, _shared_bytes(chain)

    def load(self, upload: Upload) -> None:
        chain = self._chain
        del self._chain  # its tables on the host are no longer needed
        real, stencils = chain.dtype, [band.stencil for band in chain.bands]
        ffts = _ffts(chain)
        slots, slots_at = _joined([ffts[0].slots(chain.terms.lead), *(f.slots() for f in ffts[1:])])
        turns = [1j * np.exp(1j * np.pi / f.points * np.arange(f.points // 2 + 1)) for f in ffts]
        phasors, phasors_at = _joined([*turns, *(fft.twiddles() for fft in ffts)])
        before, after = chain.ends or np.empty((2, 0, 0))
        width = stencils[0].weights.shape[1]
        top = max(int(stencil.first.max()) for stencil in stencils) + width
        self._threads, self._shared = _threads(chain), int(self.shared_bytes)
        constants: dict[str, Any] = {
            "THREADS": self._threads,
            "SIDE": _rooms(chain)[0],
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
            "DEPTH": 1,
            "HOLDERS": [0] * 4,
            **{name: [1] * len(ffts) for name in ("WAYS", "DEPTHS", "TASKS_AT", "NODES_AT")},
        }
        tables = [slots, phasors, chain.terms.scales, np.append(before, 0), np.append(after, 0)]
        self._to_terms, self._first_gain = chain.to_terms, chain.first_gain or 0.0
        if chain.to_terms:
            own, constants["DEPTH"] = _spreading(stencils[0], ffts[1], top)
        else:
            ways = [_ways(chain, stencil.n_bins) for stencil in stencils]
            gatherings = map(_gathering, stencils, ways, repeat(ffts[0]), ffts[1:])
            *parts, depths, holders = zip(*gatherings, strict=True)
            (tasks, tasks_at), (nodes, nodes_at) = map(_joined, parts)
            constants["HOLDERS"] += np.ravel(holders).tolist()
            of_bands: dict[str, Any] = {"WAYS": ways, "DEPTHS": depths}
            of_bands |= {"TASKS_AT": tasks_at, "NODES_AT": nodes_at}
            constants |= {name: [1, *values] for name, values in of_bands.items()}
            own = [tasks, nodes]
        kinds: dict[str, Any] = {"i": np.uint16, "f": real, "c": complex_type(real)}
        self._tables = [upload(table, kinds[table.dtype.kind]) for table in tables + own]
        self._constants = declared(constants)

    def __call__(self, rows: Array, out: Array, /, *more: Any) -> None:
        """Toward the samples, `more` may be the marks of the rows that a shortcut has done."""
        how: Any = {"block": self._threads, "shared": self._shared, "constants": self._constants}
        arguments: Any = self._threads * len(rows), rows, *self._tables, out
        if self._to_terms:
            launch("to_terms", *arguments, **how)
        else:
            passed = more[0] if more else cupy.empty(1, np.int32)
            launch("to_samples", *arguments, passed, len(more), self._first_gain, **how)
