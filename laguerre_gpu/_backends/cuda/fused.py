"""The fast method as one launch of `fused.cu`: its tables, and whether it fits."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..base import Array, Chain, Fused
from ..packing import Fourier, PackedBand, PackedChain, packed
from .launch import launch

THREADS = 512  # as in fused.cu
_CHAIN_MEMBERS, _BAND_MEMBERS = 21, 14


def by_owner(owners: NDArray[Any], reach: int, n_out: int) -> tuple[NDArray[np.intp], ...]:
    """The order of nodes that each add to `reach` outputs, and each output's span in it."""
    order, outputs = np.argsort(owners, kind="stable"), np.arange(n_out)
    begins = np.searchsorted(owners[order], outputs - reach, "right")
    return order, begins, np.searchsorted(owners[order], outputs, "right")


def _room(length: int) -> int:
    """Points for the bins of a real FFT, in whole groups of the permutation."""
    return (length // 2 + 16) // 16 * 16


def shared_bytes(chain: Chain) -> int:
    period = max(THREADS, *(_room(band.period) for band in chain.bands))
    return 2 * chain.dtype.itemsize * (_room(chain.length) + period)


class _Table:
    """Arrays laid end to end, each at a multiple of four values."""

    def __init__(self, dtype: DTypeLike, reserved: int = 0) -> None:
        self._parts = [np.zeros(reserved + -reserved % 4, dtype)]

    def add(self, values: Any) -> int:
        offset, flat = sum(map(len, self._parts)), np.ravel(values).astype(self._parts[0].dtype)
        self._parts.append(np.pad(flat, (0, -len(flat) % 4)))
        return offset

    def whole(self) -> NDArray[Any]:
        return np.concatenate(self._parts)


def _flattened(chain: PackedChain, to_terms: bool) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """The two tables, with the members in the order of the structs in `fused.cu`."""
    indices = _Table(np.int32, _CHAIN_MEMBERS + _BAND_MEMBERS * len(chain.bands))
    reals = _Table(chain.scales.dtype)

    def fourier(fft: Fourier) -> list[int]:
        places = indices.add(fft.radices), indices.add(fft.slots)
        return [
            fft.points,
            len(fft.radices),
            *places,
            reals.add(fft.twiddles),
            reals.add(fft.turns),
        ]

    def band(own: PackedBand) -> list[int]:
        assert own.period
        if to_terms:
            order, *spans = by_owner(own.first.astype(int), chain.width, chain.grid.points + 1)
        else:
            order, *spans = by_owner(own.bins.astype(int), 1, own.period.points + 1)
        places = [indices.add(a) for a in (*spans, own.first[order], own.bins[order])]
        places += reals.add(own.twists[order]), reals.add(own.weights[order].T)
        return [own.n_samples, len(order), *places, *fourier(own.period)]

    members = [chain.n_samples, chain.n_terms, len(chain.scales), chain.width, len(chain.bands)]
    members += _room(2 * chain.grid.points), chain.first_gain is not None
    members += reals.add(chain.scales), reals.add(chain.first_gain or 0)
    for end in (chain.before, chain.after):
        members += *end.shape, reals.add(end)
    members += fourier(chain.grid)
    for own in chain.bands:
        members += band(own)
    table = indices.whole()
    table[: len(members)] = members
    return table, reals.whole()


class FusedKernel(Fused):
    row_bytes = 0

    def __init__(self, chain: Chain, upload: Callable[[NDArray[Any]], Array]) -> None:
        self._name = "to_terms" if chain.to_terms else "to_samples"
        self._tables = [upload(table) for table in _flattened(packed(chain), chain.to_terms)]
        self._shared = shared_bytes(chain)

    def __call__(self, rows: Array, out: Array, *_: Any) -> None:
        arguments = rows, *self._tables, out
        launch(self._name, THREADS * len(rows), *arguments, block=THREADS, shared=self._shared)
