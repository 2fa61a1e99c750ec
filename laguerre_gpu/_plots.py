"""The picture of a gather, its Laguerre spectrum and its residual."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ._api.series import Series
from ._choice.accuracy import relative_errors
from ._errors import LaguerreError
from ._files.places import Named
from ._files.staging import staging_for
from ._math.basis import term_scales

_DECADES = 6  # of amplitude that the spectrum shows below its peak
_MOST_ROWS = 700  # of the spectrum's image. With more terms, a row shows the largest of several
_CLIP_PERCENTILE = 99  # of the magnitudes of the samples: the colours saturate there


def draw(
    series: Series[NDArray[Any]], original: NDArray[Any] | None, numbers: range, title: str
) -> Figure:
    """Draw a gather, its spectrum, and the residual of the round trip, side by side.

    `numbers` are the traces' places in their file. Without the `original` traces, the gather is
    drawn from the series, and there is no residual.
    """
    restored = series.to_gather().traces
    duration = restored.shape[1] * series.dt
    figure = Figure(figsize=(9 if original is None else 13, 5.2), layout="constrained")
    figure.suptitle(f"{title}: η = {series.eta:.6g} 1/s, {series.n_terms} terms", parse_math=False)
    panels = figure.subplots(1, 2 if original is None else 3)
    left, right = numbers[0] - numbers.step / 2, numbers[-1] + numbers.step / 2

    def show(
        panel: Axes, rows: NDArray[Any], bottom: float, ylabel: str, bar_label: str, **style: Any
    ) -> None:
        image = panel.imshow(rows.T, aspect="auto", extent=(left, right, bottom, 0), **style)
        panel.set(xlabel="trace", ylabel=ylabel)
        figure.colorbar(image, ax=panel, label=bar_label, pad=0.02)

    def show_traces(panel: Axes, traces: NDArray[Any], name: str, colours: str) -> None:
        if np.iscomplexobj(traces):
            name += ", real part"
        clip = _clip_level(traces.real)
        ylabel = "time from the first sample (s)"
        show(panel, traces.real, duration, ylabel, "amplitude", cmap=colours, vmin=-clip, vmax=clip)
        panel.set_title(name)

    if original is None:
        show_traces(panels[0], restored, "Gather, from the coefficients", "gray_r")
    else:
        show_traces(panels[0], original, "Gather", "gray_r")
        worst = relative_errors(restored, original).max()
        name = "Residual and removed band" if series._max_frequency else "Residual"
        show_traces(panels[2], restored - original, f"{name} (worst trace {worst:.1e})", "RdBu_r")

    bar_label = "|coefficient| (dB below the peak)"
    show(panels[1], _decibels(series), series.n_terms, "term m", bar_label, cmap="magma")
    panels[1].set_title("Laguerre spectrum")
    return figure


def _clip_level(traces: NDArray[Any]) -> float:
    """The amplitude at which the colours saturate. It is above zero, even if most samples are 0."""
    magnitudes = np.abs(traces)
    return float(np.percentile(magnitudes, _CLIP_PERCENTILE)) or float(magnitudes.max()) or 1.0


def _decibels(series: Series[NDArray[Any]]) -> NDArray[np.float64]:
    """The envelope of each trace's terms, without α's scales, in dB relative to the peak of all."""
    terms_per_row = math.ceil(series.n_terms / _MOST_ROWS)
    starts = np.arange(0, series.n_terms, terms_per_row)
    magnitudes = np.abs(series.coefficients) / term_scales(series.n_terms, series.alpha)
    envelope = np.maximum.reduceat(magnitudes, starts, axis=1).astype(float)
    peak = envelope.max() or 1
    return 20 * np.log10(np.maximum(envelope / peak, 10.0**-_DECADES))


def picture_format(path: Named) -> str:
    """The format that a picture's name asks for."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "pdf", "svg", "jpg"):
        raise LaguerreError(f"{path}: a picture's name must end in .png, .pdf, .svg or .jpg")
    return kind


def save(figure: Figure, path: Named, overwrite: bool, source: Named | None = None) -> None:
    """Write a figure to a path or a URL. `source` is the input, which must not be overwritten."""
    kind = picture_format(path)
    staging = staging_for(path, overwrite, source)
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=100)
    with staging.held(), staging.result.open("wb") as file:
        file.write(picture.getvalue())
