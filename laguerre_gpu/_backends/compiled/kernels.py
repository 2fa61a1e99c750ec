"""Real FFTs, spreading and gathering, with one trace in each SIMD lane.

A kernel transposes a group of rows into `work`, where a complex point is a pair of vectors and so
one cache line; computes there; and transposes the result back. Complex rows come viewed as reals.
"""

import math
from typing import Any

from numba import njit, uintp

from .vectors import lanes, load, splat, store, transpose

# No reference counting: it would cost an atomic operation for each array in each inner call.
_inner = njit(forceinline=True, error_model="numpy", _nrt=False)
_kernel = njit(nogil=True, cache=True, error_model="numpy", _nrt=False)

_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _SIN_5 = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_25, _SIN_25 = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


@_inner
def _get(work: Any, point: int) -> Any:
    return load(work, 2 * point), load(work, 2 * point + 1)


@_inner
def _put(work: Any, point: int, z: Any) -> None:
    store(work, 2 * point, z[0])
    store(work, 2 * point + 1, z[1])


@_inner
def _add(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1]


@_inner
def _pair(a: Any, b: Any) -> Any:
    """a + b and a − b."""
    return _add(a, b), (a[0] - b[0], a[1] - b[1])


@_inner
def _quarter_pair(a: Any, b: Any) -> Any:
    """a − ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@_inner
def _scaled(z: Any, work: Any, factor: float) -> Any:
    scale = splat(work, factor)
    return z[0] * scale, z[1] * scale


@_inner
def _times(z: Any, table: Any, at: int) -> Any:
    re, im = splat(table, table[uintp(at)]), splat(table, table[uintp(at + 1)])
    return z[0] * re - z[1] * im, z[0] * im + z[1] * re


@_inner
def _conjugate(z: Any, work: Any) -> Any:
    return z[0], z[1] * splat(work, -1.0)


@_inner
def _butterfly2(work: Any, i: int, step: int, twiddles: Any, at: int) -> None:
    y0, y1 = _pair(_get(work, i), _get(work, i + step))
    _put(work, i, y0)
    _put(work, i + step, _times(y1, twiddles, at))


@_inner
def _butterfly3(work: Any, i: int, step: int, twiddles: Any, at: int) -> None:
    x0 = _get(work, i)
    total, difference = _pair(_get(work, i + step), _get(work, i + 2 * step))
    y1, y2 = _quarter_pair(_add(x0, _scaled(total, work, -0.5)), _scaled(difference, work, _SIN_3))
    _put(work, i, _add(x0, total))
    _put(work, i + step, _times(y1, twiddles, at))
    _put(work, i + 2 * step, _times(y2, twiddles, at + 2))


@_inner
def _butterfly4(work: Any, i: int, step: int, twiddles: Any, at: int) -> None:
    even_sum, even_difference = _pair(_get(work, i), _get(work, i + 2 * step))
    odd_sum, odd_difference = _pair(_get(work, i + step), _get(work, i + 3 * step))
    y0, y2 = _pair(even_sum, odd_sum)
    y1, y3 = _quarter_pair(even_difference, odd_difference)
    if step > 1:
        y1, y2 = _times(y1, twiddles, at), _times(y2, twiddles, at + 2)
        y3 = _times(y3, twiddles, at + 4)
    _put(work, i, y0)
    _put(work, i + step, y1)
    _put(work, i + 2 * step, y2)
    _put(work, i + 3 * step, y3)


@_inner
def _butterfly5(work: Any, i: int, step: int, twiddles: Any, at: int) -> None:
    x0 = _get(work, i)
    s1, d1 = _pair(_get(work, i + step), _get(work, i + 4 * step))
    s2, d2 = _pair(_get(work, i + 2 * step), _get(work, i + 3 * step))
    y1, y4 = _quarter_pair(
        _add(_add(x0, _scaled(s1, work, _COS_5)), _scaled(s2, work, _COS_25)),
        _add(_scaled(d1, work, _SIN_5), _scaled(d2, work, _SIN_25)),
    )
    y2, y3 = _quarter_pair(
        _add(_add(x0, _scaled(s1, work, _COS_25)), _scaled(s2, work, _COS_5)),
        _add(_scaled(d1, work, _SIN_25), _scaled(d2, work, -_SIN_5)),
    )
    _put(work, i, _add(x0, _add(s1, s2)))
    _put(work, i + step, _times(y1, twiddles, at))
    _put(work, i + 2 * step, _times(y2, twiddles, at + 2))
    _put(work, i + 3 * step, _times(y3, twiddles, at + 4))
    _put(work, i + 4 * step, _times(y4, twiddles, at + 6))


@_kernel
def _fft(work: Any, passes: Any, twiddles: Any) -> None:
    """In place, by decimation in frequency, so the result is in digit-reversed order."""
    for p in range(len(passes)):
        radix, span, offset = passes[p, 0], passes[p, 1], passes[p, 2]
        step = span // radix
        for base in range(passes[p, 3], passes[p, 4], span):
            if radix == 4:
                for j in range(step):
                    _butterfly4(work, base + j, step, twiddles, offset + 6 * j)
            elif radix == 2:
                for j in range(step):
                    _butterfly2(work, base + j, step, twiddles, offset + 2 * j)
            elif radix == 3:
                for j in range(step):
                    _butterfly3(work, base + j, step, twiddles, offset + 4 * j)
            else:
                for j in range(step):
                    _butterfly5(work, base + j, step, twiddles, offset + 8 * j)


@_inner
def _tile(rows: Any, row: int, column: int) -> Any:
    return row * rows.shape[1] + column, rows.shape[1], len(rows) - 1 - row


@_inner
def _slot(work: Any, point: int) -> Any:
    return 2 * point * lanes(work), lanes(work), lanes(work)


@_kernel
def _read(rows: Any, row: int, start: int, stop: int, work: Any, point: int) -> None:
    """Points [start, stop) of the rows from `row`, into `work` from `point`."""
    width = lanes(work) // 2
    for next_up in range(start, stop, width):
        at = min(next_up, stop - width)  # the last tile overlaps the one before
        transpose(rows, _tile(rows, row, 2 * at), work, _slot(work, point + at - start))


@_kernel
def _write(work: Any, point: int, rows: Any, row: int, start: int, stop: int) -> None:
    width = lanes(work) // 2
    for next_up in range(start, stop, width):
        at = min(next_up, stop - width)
        transpose(work, _slot(work, point + at - start), rows, _tile(rows, row, 2 * at))


@_inner
def _clear(work: Any, start: int, stop: int) -> None:
    for index in range(2 * start, 2 * stop):
        store(work, index, splat(work, 0.0))


@_inner
def _untangled(z: Any, mirror: Any, work: Any, half_turns: Any, k: int) -> Any:
    """The step between a real FFT and the complex one of half its length, at k and its mirror."""
    total, difference = _pair(z, _conjugate(mirror, work))
    here, there = _quarter_pair(total, _times(difference, half_turns, 2 * k))
    return here, _conjugate(there, work)


@_kernel
def rfft(
    rows: Any, out: Any, work: Any, passes: Any, order: Any, twiddles: Any, half_turns: Any
) -> None:
    points, width = rows.shape[1] // 2, lanes(work) // 2
    for row in range(0, len(rows), lanes(work)):
        _read(rows, row, 0, points, work, 0)
        _fft(work, passes, twiddles)
        for next_up in range(0, points + 1, width):
            at = min(next_up, points + 1 - width)
            for k in range(at, at + width):
                z, mirror = _get(work, order[k]), _get(work, order[points - k])
                doubled = _untangled(z, mirror, work, half_turns, k)[0]
                _put(work, points + k - at, _scaled(doubled, work, 0.5))
            transpose(work, _slot(work, points), out, _tile(out, row, 2 * at))


@_kernel
def irfft(
    spectra: Any, out: Any, work: Any, passes: Any, order: Any, twiddles: Any, half_turns: Any
) -> None:
    """The inverse is the conjugate of the forward transform of the conjugate."""
    points, width = out.shape[1] // 2, lanes(work) // 2
    for row in range(0, len(out), lanes(work)):
        _read(spectra, row, 0, spectra.shape[1] // 2, work, 0)
        _clear(work, spectra.shape[1] // 2, points + 1)
        store(work, 1, splat(work, 0.0))  # the two end bins are real
        store(work, 2 * points + 1, splat(work, 0.0))
        for k in range(points // 2 + 1):
            z, mirror = _conjugate(_get(work, k), work), _conjugate(_get(work, points - k), work)
            here, there = _untangled(z, mirror, work, half_turns, k)
            _put(work, points - k, there)
            _put(work, k, here)
        _fft(work, passes, twiddles)
        for next_up in range(0, points, width):
            at = min(next_up, points - width)
            for j in range(width):
                _put(work, points + j, _conjugate(_get(work, order[at + j]), work))
            transpose(work, _slot(work, points), out, _tile(out, row, 2 * at))


@_kernel
def spread(spectra: Any, out: Any, work: Any, nodes: Any, start: int, stop: int) -> None:
    weights, points, bins, factors, n_plain = nodes
    n_bins, width = spectra.shape[1] // 2, len(weights) // len(bins)
    for row in range(0, len(out), lanes(work)):
        _read(spectra, row, 0, n_bins, work, 0)
        _clear(work, n_bins, n_bins + stop - start)
        for node in range(len(bins)):
            z = _get(work, bins[node])
            z = _times(z if node < n_plain else _conjugate(z, work), factors, 2 * node)
            first = n_bins + points[node * width]
            for tap in range(width):
                share = _scaled(z, work, weights[uintp(node * width + tap)])
                _put(work, first + tap, _add(_get(work, first + tap), share))
        _write(work, n_bins, out, row, start, stop)
        for trace in range(row, min(row + lanes(work), len(out))):
            out[trace, : 2 * start] = 0


@_kernel
def gather(grids: Any, out: Any, work: Any, nodes: Any, start: int, stop: int) -> None:
    weights, points, bins, factors, n_plain = nodes
    n_bins, width = out.shape[1] // 2, len(weights) // len(bins)
    for row in range(0, len(out), lanes(work)):
        _read(grids, row, start, stop, work, n_bins)
        _clear(work, 0, n_bins)
        for node in range(len(bins)):
            first = n_bins + points[node * width]
            z = _scaled(_get(work, first), work, weights[node * width])
            for tap in range(1, width):
                z = _add(
                    z, _scaled(_get(work, first + tap), work, weights[uintp(node * width + tap)])
                )
            z = _times(z, factors, 2 * node)
            z = z if node < n_plain else _conjugate(z, work)
            _put(work, bins[node], _add(_get(work, bins[node]), z))
        _write(work, 0, out, row, 0, n_bins)
