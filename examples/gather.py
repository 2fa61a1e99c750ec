"""A gather from a SEG-Y file to coefficients and back, on a GPU if there is one.

python examples/gather.py laguerre-demo/shot.sgy
"""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import laguerre_gpu as lg


def main(path: str) -> None:
    gather = lg.read_gather(path)
    plan = lg.Plan(gather.traces.shape[1], gather.dt)  # lossless, and on a GPU that works
    coefficients = plan.forward(gather.traces)
    back = plan.inverse(coefficients)
    lg.write_gather("gather_back.sgy", replace(gather, traces=back), overwrite=True)

    norms = np.linalg.norm(gather.traces, axis=1)
    errors = np.linalg.norm(back - gather.traces, axis=1) / np.where(norms > 0, norms, 1)
    print(plan)
    print(f"worst trace: {errors.max():.1e}")

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4.5), layout="constrained")
    clip = np.percentile(np.abs(gather.traces), 99)
    extent = 0, len(back), plan.n_samples * plan.dt, 0
    left.imshow(gather.traces.T, "gray", vmin=-clip, vmax=clip, aspect="auto", extent=extent)
    left.set(xlabel="trace", ylabel="time (s)", title="Gather")
    middle.imshow(np.abs(coefficients.T) ** 0.3, "magma", aspect="auto")
    middle.set(xlabel="trace", ylabel="term m", title=f"Size of the coefficients ({plan.device})")
    right.plot(errors, ".")
    right.set(xlabel="trace", ylabel="relative error", title="Round trip")
    figure.savefig("gather.png")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))
