"""Results as a table and as a picture."""

import math
from collections.abc import Sequence
from itertools import groupby

from matplotlib.figure import Figure

from .._memory import format_bytes
from .suite import FLOOR, Result

_COLUMNS = (
    "",  # the direction
    "method",
    "device",
    "µs a trace",
    "÷ FFT",
    "× GEMM",
    "set-up s",
    "of a device copy",
    "of the bus",
    "× CPU kernel",
    "peak memory",
    "error",
    "",  # a note
)


def markdown(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A Markdown table with the headings `columns`, padded so that it lines up as plain text."""
    widths = [max(3, *(len(row[i]) for row in (columns, *rows))) for i in range(len(columns))]
    lines = [columns, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def table(results: list[Result]) -> str:
    """The results of one size, without the columns that are empty.

    "÷ FFT" is the time over the floor's, and "× GEMM" the speed over the CPU's bare GEMM.
    """
    gemm_times = {
        result.direction: result.microseconds
        for result in results
        if result.name.startswith("bare GEMM")
    }
    floor_time = next(result.microseconds for result in results if result.name == FLOOR)

    def row(result: Result) -> list[str]:
        return [
            result.direction,
            result.name,
            result.device,
            _cell(result.microseconds, ".1f"),
            _ratio(result.microseconds, floor_time),
            _ratio(gemm_times.get(result.direction), result.microseconds),
            _cell(result.setup_seconds, ".3f"),
            _cell(result.share_of_device_copy, ".0%"),
            _cell(result.share_of_bus, ".0%"),
            _cell(result.gain_over_cpu, ".1f"),
            "" if result.peak_bytes is None else format_bytes(result.peak_bytes),
            _cell(result.error, ".1e"),
            result.note,
        ]

    columns = zip(_COLUMNS, *map(row, results), strict=True)  # each begins with its heading
    filled_columns = [column for column in columns if any(column[1:])]
    headings, *rows = zip(*filled_columns, strict=True)
    return f"{results[0].size}\n\n" + markdown(headings, rows)


def _cell(value: float | None, specification: str) -> str:
    return "" if value is None else format(value, specification)


def _ratio(numerator: float | None, denominator: float | None) -> str:
    return f"{numerator / denominator:.2f}" if numerator and denominator else ""


def picture(results: list[Result]) -> Figure:
    """The times as bars on a logarithmic axis, with one panel for each size."""
    timed = [result for result in results if result.microseconds]
    groups = [list(group) for _, group in groupby(timed, lambda result: result.size)]
    n_columns = min(2, len(groups))
    n_rows = math.ceil(len(groups) / n_columns)
    panel_height = 1 + 0.2 * max(map(len, groups))  # in inches, for the most bars in a panel
    figure = Figure(figsize=(6.5 * n_columns, n_rows * panel_height), layout="constrained")
    for place, group in enumerate(groups, 1):
        panel = figure.add_subplot(n_rows, n_columns, place)
        bars = panel.barh(
            [_bar_name(result) for result in group],
            [result.microseconds or 0 for result in group],
            color=[_bar_colour(result) for result in group],
            log=True,
        )
        panel.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
        panel.set(xlabel="µs a trace (peers in grey)", xmargin=0.16)
        panel.set_title(str(group[0].size), fontsize=9)  # a larger one runs off the figure
        panel.invert_yaxis()
        panel.minorticks_off()
        panel.tick_params(labelsize=8)
    return figure


def _bar_name(result: Result) -> str:
    name = f"{result.direction}: {result.name}"
    return name if result.device == "cpu" else f"{name}, {result.device}"


def _bar_colour(result: Result) -> str:
    """Grey for a peer, and else a colour for the device."""
    if result.is_peer:
        return "0.6"
    return "C0" if result.device == "cpu" else "C2"
