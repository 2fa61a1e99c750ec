"""Results as a table and as a picture."""

from collections.abc import Sequence
from itertools import groupby

from matplotlib.figure import Figure

from .._memory import format_bytes
from .suite import FLOOR, Result

_COLUMNS = "", "method", "device", "µs a trace", "÷ FFT", "× GEMM", "set-up s"
_GPU_COLUMNS = "of a device copy", "of the bus", "× CPU kernel"
_LAST_COLUMNS = "peak memory", "error", ""


def markdown(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *(len(row[i]) for row in (columns, *rows))) for i in range(len(columns))]
    lines = [columns, ["-" * width for width in widths], *rows]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def table(results: list[Result]) -> str:
    """The results of one size, without the columns that are empty.

    "÷ FFT" is the time over the floor's, and "× GEMM" the speed over the CPU's bare GEMM.
    """
    gemm = {r.direction: r.microseconds for r in results if r.name.startswith("bare GEMM")}
    floor = next(r.microseconds for r in results if r.name == FLOOR)

    def cell(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    def ratio(above: float | None, below: float | None) -> str:
        return f"{above / below:.2f}" if above and below else ""

    def row(r: Result) -> list[str]:
        time, setup = r.microseconds, cell(r.setup_seconds, ".3f")
        numbers: tuple[str, ...]
        numbers = cell(time, ".1f"), ratio(time, floor), ratio(gemm.get(r.direction), time), setup
        memory = "" if r.peak_bytes is None else format_bytes(r.peak_bytes)
        shares = cell(r.share_of_device_copy, ".0%"), cell(r.share_of_bus, ".0%")
        numbers += *shares, cell(r.gain_over_cpu, ".1f")
        return [r.direction, r.name, r.device, *numbers, memory, cell(r.error, ".1e"), r.note]

    heads = *_COLUMNS, *_GPU_COLUMNS, *_LAST_COLUMNS
    filled = [c for c in zip(heads, *map(row, results), strict=True) if any(c[1:])]
    columns, *rows = zip(*filled, strict=True)
    return f"{results[0].size}\n\n" + markdown(columns, rows)


def picture(results: list[Result]) -> Figure:
    timed = [result for result in results if result.microseconds]
    sizes = [list(group) for _, group in groupby(timed, lambda result: result.size)]
    columns, tallest = min(2, len(sizes)), max(map(len, sizes))
    rows = -(-len(sizes) // columns)
    figure = Figure(figsize=(6.5 * columns, rows * (1 + 0.2 * tallest)), layout="constrained")
    for place, group in enumerate(sizes, 1):
        panel = figure.add_subplot(rows, columns, place)
        names = [f"{r.direction}: {r.name}" + f", {r.device}" * (r.device != "cpu") for r in group]
        colours = [
            "0.6" if r.setup_seconds is None else "C0" if r.device == "cpu" else "C2" for r in group
        ]
        bars = panel.barh(names, [r.microseconds or 0 for r in group], color=colours, log=True)
        panel.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
        panel.set(xlabel="µs a trace (peers in grey)", title=str(group[0].size), xmargin=0.16)
        panel.invert_yaxis()
        panel.minorticks_off()
        panel.tick_params(labelsize=8)
    return figure
