"""2-D acoustic modelling in the Laguerre domain: one sparse factorisation for the whole record.

    (u_tt + γ·u_t)/c² − ∇²u = s(t)·δ(x − x_s),   from rest

In Laguerre terms, u_t is (η/2)·u_m + η·Σ_{j<m} u_j and u_tt is (η²/4)·u_m + η²·Σ_{j<m} (m − j)·u_j.
So every term solves the same positive definite system, with the earlier terms on its right.

    python examples/acoustic.py
"""

from collections.abc import Iterable, Iterator

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

import laguerre_gpu as lg

DT, PEAK_HERTZ = 0.004, 10.0
BAND = 3.2  # a Ricker wavelet has nothing left past this multiple of its peak
SPONGE = 300.0  # metres of damping inside each edge

Floats = NDArray[np.float64]


def ricker(t: Floats, peak: float = PEAK_HERTZ) -> Floats:
    phase = (np.pi * peak * (t - 1.5 / peak)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def laplacian(shape: tuple[int, ...], step: float) -> sparse.sparray:
    """Of fourth order."""
    weights = np.array([-1, 16, -30, 16, -1]) / (12 * step**2)
    down, across = (sparse.diags_array(weights, offsets=range(-2, 3), shape=(n, n)) for n in shape)
    return sparse.kronsum(across, down)


def damping(shape: tuple[int, ...], step: float) -> Floats:
    """γ, which rises through the sponge."""
    inside = [step * np.minimum(np.arange(n), np.arange(n)[::-1]) for n in shape]
    return 80 * np.maximum(1 - np.minimum.outer(*inside) / SPONGE, 0) ** 2


class Solver:
    """One factorisation, for all terms and shots. A field has the shape (grid point, shot)."""

    def __init__(self, velocity: Floats, step: float, eta: float) -> None:
        self.shape, self.step, self._eta = velocity.shape, step, eta
        self._slowness2 = velocity.reshape(-1, 1) ** -2.0
        self._damping = damping(velocity.shape, step).reshape(-1, 1)
        self._own = eta**2 / 4 + self._damping * eta / 2
        matrix = sparse.diags_array((self._slowness2 * self._own).ravel())
        matrix = (matrix - laplacian(velocity.shape, step)).tocsc()
        self._solve = splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve

    def sweep(self, forces: Iterable[Floats]) -> Iterator[tuple[Floats, Floats]]:
        """For each term of the right side, those of u and of u_tt + γ·u_t.

        The system depends only on m − j, so its transpose is the same sweep from the last term.
        """
        total = weighted = 0.0  # Σ u_j and Σ (m − j)·u_j
        for force in forces:
            earlier = self._eta**2 * weighted + self._damping * self._eta * total
            field = self._solve(force - self._slowness2 * earlier)
            total = total + field
            weighted = weighted + total
            yield field, self._own * field + earlier

    def shots(self, sources: list[int], wavelet: Floats) -> Iterator[tuple[Floats, Floats]]:
        """The sweep for point sources at these grid points, with the wavelet's coefficients."""
        points = np.zeros((len(self._damping), len(sources)))
        points[sources, range(len(sources))] = self.step**-2
        return self.sweep(term * points for term in wavelet)


def model(
    velocity: Floats, step: float, source: tuple[int, int], receivers: tuple, n_samples: int
) -> Floats:
    """The traces at `receivers`, an index into the (depth, distance) grid."""
    wavelet = lg.transform(ricker(DT * np.arange(n_samples)), DT, max_frequency=BAND * PEAK_HERTZ)
    solver, point = (
        Solver(velocity, step, wavelet.eta),
        np.ravel_multi_index(source, velocity.shape),
    )
    terms = solver.shots([point], wavelet.coefficients)
    recorded = [field.reshape(velocity.shape)[receivers] for field, _ in terms]
    # Waves go on after the record ends, so the terms do not decay, and must be faded.
    return lg.Series(np.array(recorded), wavelet.eta, DT, n_samples, axis=0).fade().inverse().T


def analytic(distance: float, speed: float, n_samples: int) -> Floats:
    """The wavelet convolved with the 2-D Green's function, with t' = (r/c)·cosh θ."""
    theta = np.linspace(0, 4, 4001)
    delayed = ricker(DT * np.arange(n_samples)[:, None] - distance / speed * np.cosh(theta))
    return np.trapezoid(delayed, theta) / (2 * np.pi)


def uniform(step: float) -> tuple[Floats, Floats]:
    """The modelled and the analytic trace, 400 m from the source at 2000 m/s."""
    half, n_samples = round(900 / step), 125
    velocity = np.full((2 * half + 1, 2 * half + 1), 2000.0)
    receiver = half, [half + round(400 / step)]
    return model(velocity, step, (half, half), receiver, n_samples)[0], analytic(
        400, 2000, n_samples
    )


def layered_shot() -> tuple[Floats, float, tuple[int, int], tuple, int]:
    """The arguments of `model` for a shot over three layers."""
    step = 12.5
    z, x = step * np.mgrid[:125, :209]
    velocity = 2000.0 + 600 * (z > 680 + 0.06 * x) + 900 * (z > 1130 - 130 * np.sin(x / 830) ** 4)
    edge = round(SPONGE / step)
    return velocity, step, (edge + 2, 104), (edge + 2, slice(edge, -edge)), 350


def main() -> None:
    velocity, step, source, _, n_samples = shot = layered_shot()
    gather, (depth, width) = model(*shot), step * (np.array(velocity.shape) - 1)
    modelled, exact = uniform(10.0)
    error = np.linalg.norm(modelled - exact) / np.linalg.norm(exact)
    print(f"uniform medium, 10 m grid: {error:.2%} from the analytic solution")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    image = left.imshow(velocity, extent=(0, width, depth, 0), aspect="auto")
    left.plot(source[1] * step, source[0] * step, "r*", markersize=12)
    left.set(xlabel="distance (m)", ylabel="depth (m)", title="Model and source")
    figure.colorbar(image, label="velocity (m/s)")
    clip, extent = np.percentile(np.abs(gather), 93), (SPONGE, width - SPONGE, n_samples * DT, 0)
    middle.imshow(gather.T, cmap="gray", vmin=-clip, vmax=clip, extent=extent, aspect="auto")
    middle.set(xlabel="distance (m)", ylabel="time (s)", title="Shot gather")
    right.plot(DT * np.arange(len(exact)), exact, label="analytic")
    right.plot(DT * np.arange(len(exact)), modelled, ".", label="modelled")
    right.set(xlabel="time (s)", ylabel="pressure", title=f"Uniform medium: {error:.2%} apart")
    right.legend()
    figure.savefig("acoustic.png")


if __name__ == "__main__":
    main()
