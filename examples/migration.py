"""Reverse-time migration in the Laguerre domain: one factorisation for all terms and shots.

    python examples/migration.py                           # models a small survey, and migrates it
    python examples/migration.py --velocity marmousi.npy   # the same in your model
    python examples/migration.py --velocity smooth.npy --shots survey.sgy

A small change δ of 1/c² scatters the source's field u, as the force −δ·(u_tt + γ·u_t). Migration is
the transpose of that: the recorded terms are swept from the last to the first, and the image is a
sum over terms of the two fields' product, as ∫ f·g dt = η·Σ f_m·g_m.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter, laplace

import laguerre_gpu as lg

sys.path.insert(0, str(Path(__file__).parent))
from acoustic import BAND, DT, SPONGE, Floats, Solver, ricker

FIELD_BYTES = 1e9  # for the source fields of the shots that are migrated at once


@dataclass
class Survey:
    """The source and the receiver of each trace, as distances in metres at the model's top."""

    sources: Floats
    receivers: Floats


_solvers: dict[tuple, Solver] = {}


def factorised(velocity: Floats, step: float, eta: float) -> Solver:
    """The last one is kept, since all shots share their η."""
    key = velocity.shape, velocity.tobytes(), step, eta
    if key not in _solvers:
        _solvers.clear()
        _solvers[key] = Solver(velocity, step, eta)
    return _solvers[key]


class Experiment:
    """A survey over a (depth, distance) model, which gets a sponge on all sides.

    With `keep`, the sources' fields are computed once and held, for many calls on a small model.
    """

    def __init__(
        self, velocity: Floats, step: float, survey: Survey, wavelet: lg.Series, keep: bool = False
    ) -> None:
        self._edge, self._wavelet = round(SPONGE / step) + 1, wavelet.coefficients
        self._solver = factorised(np.pad(velocity, self._edge, "edge"), step, wavelet.eta)
        columns = np.rint(np.array([survey.sources, survey.receivers]) / step).astype(int)
        if columns.min() < 0 or columns.max() >= velocity.shape[1]:
            sys.exit(f"the survey must lie between 0 and {step * (velocity.shape[1] - 1):g} m")
        top = np.ravel_multi_index((self._edge, self._edge), self._solver.shape)
        self._sources, self._receivers = top + columns
        self._kept = None
        if keep:
            self._kept = [(list(inertias), *rest) for inertias, *rest in self._groups()]

    def _groups(self) -> Iterator[tuple[Iterable[Floats], Floats, tuple]]:
        """A few shots at a time: their u_tt + γ·u_t, their traces, and the traces' grid points."""
        shots, shot_of = np.unique(self._sources, return_inverse=True)
        count = max(1, int(FIELD_BYTES / (8 * len(self._wavelet) * np.prod(self._solver.shape))))
        for first in range(0, len(shots), count):
            traces = np.flatnonzero(shot_of // count == first // count)
            sweep = self._solver.shots(shots[first : first + count], self._wavelet)
            places = self._receivers[traces], shot_of[traces] - first
            yield (inertia for _, inertia in sweep), traces, places

    def scattered(self, change: Floats) -> Floats:
        """Born modelling: the (trace, term) coefficients that a change of 1/c² adds."""
        data = np.empty((len(self._sources), len(self._wavelet)))
        change = np.pad(change, self._edge).reshape(-1, 1)
        for inertias, traces, places in self._kept or self._groups():
            fields = self._solver.sweep(-change * inertia for inertia in inertias)
            data[traces] = np.transpose([field[places] for field, _ in fields])
        return data

    def migrated(self, data: Floats) -> Floats:
        """The transpose of `scattered`."""
        image = np.zeros(self._solver.shape)
        for inertias, traces, places in self._kept or self._groups():
            backward = list(inertias)[::-1]
            forces = (_placed(term, places, backward[0].shape) for term in data[traces].T[::-1])
            for (field, _), inertia in zip(self._solver.sweep(forces), backward, strict=True):
                image -= np.einsum("ij,ij->i", field, inertia).reshape(image.shape)
        return image[self._edge : -self._edge, self._edge : -self._edge]


def _placed(values: Floats, places: tuple, shape: tuple[int, ...]) -> Floats:
    force = np.zeros(shape)
    np.add.at(force, places, values)
    return force


def wavelet_for(n_samples: int, dt: float, peak: float) -> lg.Series:
    return lg.transform(ricker(dt * np.arange(n_samples), peak), dt, max_frequency=BAND * peak)


def spread_over(velocity: Floats, step: float, peak: float, shots: int) -> tuple[Survey, lg.Series]:
    """Shots with receivers all along the top, and a wavelet whose record reaches the bottom."""
    width = velocity.shape[1]
    seconds = 2.6 * step * (1 / velocity).sum(axis=0).mean() + 3 / peak
    columns = np.linspace(0, width, 2 * shots + 1)[1::2].astype(int)
    survey = Survey(step * columns.repeat(width), step * np.tile(np.arange(width), shots))
    return survey, wavelet_for(round(seconds / DT), DT, peak)


def record(path: Path, true: Floats, smooth: Floats, step: float, peak: float, shots: int) -> None:
    """Model such a survey, and write it as SEG-Y."""
    survey, wavelet = spread_over(true, step, peak, shots)
    terms = Experiment(smooth, step, survey, wavelet).scattered(true**-2 - smooth**-2)
    traces = lg.Series(terms, wavelet.eta, DT, wavelet.n_samples).fade().inverse()
    headers = {
        "FieldRecord": 1 + np.arange(shots).repeat(true.shape[1]),
        "SourceGroupScalar": -100,  # so the positions are in centimetres
        "SourceX": np.rint(100 * survey.sources),
        "GroupX": np.rint(100 * survey.receivers),
    }
    lg.write_gather(path, lg.Gather(traces, DT, headers=headers), overwrite=True)


def migrate(path: Path, velocity: Floats, step: float, peak: float) -> Floats:
    """One shot at a time, with time counted from the shot."""
    image = np.zeros(velocity.shape)
    for shot, gather in lg.read_gathers(path, "FieldRecord"):
        data = lg.transform(gather, max_frequency=BAND * peak, from_shot=True)
        print(
            f"shot {shot}: {len(data)} traces of {data.n_samples} samples in {data.n_terms} terms"
        )
        survey = Survey(data.positions["source_x"], data.positions["receiver_x"])
        wavelet = wavelet_for(data.n_samples, data.dt, peak)
        image += Experiment(velocity, step, survey, wavelet).migrated(data.coefficients)
    return image


def small_model() -> Floats:
    """At 24 m: a dipping layer, a fault, and a point scatterer."""
    z, x = np.mgrid[:44, :90]
    velocity = 2000.0 + 400 * (z > 12 + 0.07 * x) + 600 * (z > 31 + 5 * (x > 50))
    velocity[23, 33] += 1500
    return velocity


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--velocity", type=Path, help="a .npy of (depth, distance) in m/s")
    parser.add_argument("--step", type=float, default=24.0, help="its grid step in metres")
    parser.add_argument(
        "--shots", type=Path, help="SEG-Y with FieldRecord, SourceX and GroupX, to migrate"
    )
    parser.add_argument("--count", type=int, default=4, help="otherwise, the shots to model")
    parser.add_argument("--peak", type=float, help="the Ricker wavelet's frequency, in hertz")
    given = parser.parse_args()
    true = small_model() if given.velocity is None else np.load(given.velocity).astype(float)
    peak = given.peak or true.min() / (9 * given.step)  # nine points to its wavelength
    smooth, path = true, given.shots
    if path is None:
        smooth, path = 1 / gaussian_filter(1 / true, 4), Path("migration.sgy")
        record(path, true, smooth, given.step, peak, given.count)
    image = migrate(path, smooth, given.step, peak)
    np.save("migration.npy", image)

    # For the eye: the Laplacian removes the smooth backscatter, and a gain evens out the depths.
    shown = -laplace(image) * (3 + np.arange(len(image)))[:, None] ** 1.5
    clip, (depth, width) = np.percentile(abs(shown), 99), given.step * np.array(true.shape) / 1000
    size = 10, 1.2 + 17 * depth / width
    figure, (top, bottom) = plt.subplots(2, figsize=size, layout="constrained", sharex=True)
    figure.colorbar(top.imshow(true, extent=(0, width, depth, 0)), label="velocity (m/s)")
    bottom.imshow(shown, cmap="gray", vmin=-clip, vmax=clip, extent=(0, width, depth, 0))
    top.set(ylabel="depth (km)", title="Model")
    bottom.set(xlabel="distance (km)", ylabel="depth (km)", title="Migrated image")
    figure.savefig("migration.png")


if __name__ == "__main__":
    main()
