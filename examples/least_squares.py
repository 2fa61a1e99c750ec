"""Least-squares migration: the image whose modelled traces fit the recorded ones best.

    python examples/least_squares.py

Plain migration applies only the transpose of modelling, so its image is blurred by the wavelet and
fades with depth. LSQR applies modelling and its transpose in turn, which undoes much of both. That
needs the exact transpose of every step from the model to the samples:

    change of 1/c²  →  Born modelling  →  fade  →  inverse          →  traces
    image           ←  migration       ←  fade  ←  inverse_adjoint  ←  misfit

The data here come from that same operator, with no noise, so the misfit falls faster than on
recorded traces.
"""

import argparse
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, lsqr

import laguerre_gpu as lg

sys.path.insert(0, str(Path(__file__).parent))
from acoustic import Floats
from migration import Experiment, small_model, spread_over

STEP, PEAK_HERTZ = 24.0, 9.0


def born_operator(smooth: Floats, shots: int) -> LinearOperator:
    """From a change of 1/c² at each grid point to the samples of all traces, and its transpose."""
    survey, wavelet = spread_over(smooth, STEP, PEAK_HERTZ, shots)
    experiment, plan = Experiment(smooth, STEP, survey, wavelet, keep=True), wavelet.plan

    def model(change: Floats) -> Floats:
        terms = experiment.scattered(change.reshape(smooth.shape))
        return plan.inverse(lg.fade(terms)).ravel()

    def migrate(samples: Floats) -> Floats:
        terms = plan.inverse_adjoint(samples.reshape(-1, plan.n_samples))
        return experiment.migrated(lg.fade(terms)).ravel()  # the fade is its own transpose

    shape = len(survey.sources) * plan.n_samples, smooth.size
    return LinearOperator(shape, remembered(model), remembered(migrate), dtype=float)


def remembered(call: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """The call with a cache. To plot the misfit, LSQR is run for 1, 2, ... iterations, and the
    cache makes the steps that it repeats free.
    """
    of_bytes = cache(lambda vector: call(np.frombuffer(vector)))
    return lambda vector: of_bytes(np.asarray(vector, float).tobytes()).copy()


def invert(born: LinearOperator, data: Floats, gains: Floats, count: int) -> tuple[Floats, Floats]:
    """The image after `count` iterations, and the misfit after each, as a share of the data.

    LSQR solves for image / gains, which lets the deep part converge with the shallow.
    """
    scaled = LinearOperator(
        born.shape, lambda x: born.matvec(gains * x), lambda y: gains * born.rmatvec(y), dtype=float
    )
    runs = [lsqr(scaled, data, atol=0, btol=0, iter_lim=limit) for limit in range(1, count + 1)]
    misfits = np.array([run[3] for run in runs]) / np.linalg.norm(data)
    return gains * runs[-1][0], np.r_[1, misfits]


def dot_test(born: LinearOperator) -> float:
    """How far ⟨A·x, y⟩ is from ⟨x, Aᵀ·y⟩, relative to the first."""
    x, y = (np.random.default_rng(n).standard_normal(n) for n in born.shape[::-1])
    return abs(1 - (x @ born.rmatvec(y)) / (born.matvec(x) @ y))


def draw(images: dict[str, Floats], misfits: Floats) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(11, 5.8), layout="constrained")
    for panel, (title, image) in zip(panels.flat[1:], images.items(), strict=True):
        clip, (depth, width) = np.percentile(abs(image), 99), STEP * np.array(image.shape) / 1000
        panel.imshow(image, cmap="gray", vmin=-clip, vmax=clip, extent=(0, width, depth, 0))
        panel.set(xlabel="distance (km)", ylabel="depth (km)", title=title)
    panels[0, 0].plot(misfits, "o-")
    panels[0, 0].set(xlabel="iteration", ylabel="share of the data", title="Misfit", ylim=0)
    figure.savefig("least_squares.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=10)
    given = parser.parse_args()

    true = small_model()
    smooth = 1 / gaussian_filter(1 / true, 4)
    change, born = true**-2 - smooth**-2, born_operator(smooth, given.shots)
    print(f"the dot test: {dot_test(born):.1e}")

    data = born.matvec(change.ravel())
    depths = 3.0 + np.arange(len(true))  # in rows, from a little above the top so that none is 0
    gains = np.sqrt(depths).repeat(true.shape[1])
    plain = born.rmatvec(data)
    image, misfits = invert(born, data, gains, given.iterations)
    print(f"the misfit after {given.iterations} iterations: {misfits[-1]:.3f} of the data")
    images = {
        "The true change of 1/c²": change,
        "Plain migration": plain.reshape(true.shape),
        f"Least squares, {given.iterations} iterations": image.reshape(true.shape),
    }
    draw(images, misfits)


if __name__ == "__main__":
    main()
