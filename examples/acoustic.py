"""2-D acoustic modelling in the Laguerre domain: one sparse factorisation for the whole record.

    (u_tt + γ·u_t)/c² − ∇²u = s(t)·δ(x − x_s),   from rest

In Laguerre terms, u_t is (η/2)·u_m + η·Σ_{j<m} u_j and u_tt is (η²/4)·u_m + η²·Σ_{j<m} (m − j)·u_j.
So every term solves the same positive definite system, with the earlier terms on its right.

    python examples/acoustic.py
"""

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import erfc

import laguerre_gpu as lg

DT, PEAK_HERTZ = 0.004, 10.0
SPONGE = 300.0  # metres of damping inside each edge
FADE = 80  # terms

Floats = NDArray[np.float64]


def ricker(t: Floats) -> Floats:
    phase = (np.pi * PEAK_HERTZ * (t - 1.5 / PEAK_HERTZ)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def laplacian(shape: tuple[int, ...], step: float) -> sparse.sparray:
    """Of fourth order."""
    weights = np.array([-1, 16, -30, 16, -1]) / (12 * step**2)
    down, across = (sparse.diags_array(weights, offsets=range(-2, 3), shape=(n, n)) for n in shape)
    return sparse.kronsum(across, down)


def model(
    velocity: Floats, step: float, source: tuple[int, int], receivers: tuple, n_samples: int
) -> Floats:
    """The traces at `receivers`, an index into the (depth, distance) grid."""
    # The landing rule: a band up to k_max needs k_max·T terms at η = 2·k_max.
    k_max = 2 * np.pi * 3.5 * PEAK_HERTZ
    eta, n_terms = 2 * k_max, int(k_max * n_samples * DT) + FADE
    wavelet = lg.transform(ricker(DT * np.arange(n_samples)), DT, eta=eta, n_terms=n_terms)

    inside = [step * np.minimum(np.arange(n), np.arange(n)[::-1]) for n in velocity.shape]
    damping = 80 * np.maximum(1 - np.minimum.outer(*inside) / SPONGE, 0).ravel() ** 2
    slowness2 = velocity.ravel() ** -2
    diagonal = sparse.diags_array(slowness2 * (eta**2 / 4 + damping * eta / 2))
    solve = splu((diagonal - laplacian(velocity.shape, step)).tocsc(), "MMD_AT_PLUS_A").solve

    total, weighted = np.zeros(velocity.size), np.zeros(velocity.size)  # Σ u_j and Σ (m − j)·u_j
    recorded = []
    for term in wavelet.coefficients:
        right = -slowness2 * (eta**2 * weighted + damping * eta * total)
        right[np.ravel_multi_index(source, velocity.shape)] += term / step**2
        field = solve(right)
        total += field
        weighted += total
        recorded.append(field.reshape(velocity.shape)[receivers])

    # Waves go on after the record ends, so the terms do not decay. Fading the last ones removes
    # only those late times, where an abrupt end would ring through the whole trace.
    fade = erfc(6 * (np.arange(n_terms) - n_terms + FADE / 2) / FADE) / 2
    return lg.Series(np.transpose(recorded) * fade, eta, DT, n_samples).inverse()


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


def main() -> None:
    step, n_samples = 12.5, 350
    z, x = step * np.mgrid[:125, :209]
    velocity = 2000 + 600 * (z > 680 + 0.06 * x) + 900 * (z > 1130 - 130 * np.sin(x / 830) ** 4)
    edge = round(SPONGE / step)
    gather = model(velocity * 1.0, step, (edge + 2, 104), (edge + 2, slice(edge, -edge)), n_samples)
    modelled, exact = uniform(10.0)
    error = np.linalg.norm(modelled - exact) / np.linalg.norm(exact)
    print(f"uniform medium, 10 m grid: {error:.2%} from the analytic solution")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    image = left.imshow(velocity, extent=(0, x.max(), z.max(), 0), aspect="auto")
    left.plot(104 * step, (edge + 2) * step, "r*", markersize=12)
    left.set(xlabel="distance (m)", ylabel="depth (m)", title="Model and source")
    figure.colorbar(image, label="velocity (m/s)")
    clip, extent = np.percentile(np.abs(gather), 93), (SPONGE, x.max() - SPONGE, n_samples * DT, 0)
    middle.imshow(gather.T, cmap="gray", vmin=-clip, vmax=clip, extent=extent, aspect="auto")
    middle.set(xlabel="distance (m)", ylabel="time (s)", title="Shot gather")
    right.plot(DT * np.arange(len(exact)), exact, label="analytic")
    right.plot(DT * np.arange(len(exact)), modelled, ".", label="modelled")
    right.set(xlabel="time (s)", ylabel="pressure", title=f"Uniform medium: {error:.2%} apart")
    right.legend()
    figure.savefig("acoustic.png")


if __name__ == "__main__":
    main()
