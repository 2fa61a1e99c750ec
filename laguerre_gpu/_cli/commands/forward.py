"""The command `forward`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..._jobs.forward import forward_file
from .. import options as o
from ..console import progress_bar, say
from ..summary import summarise


def forward(
    source: Annotated[
        list[str],
        Argument(metavar="IN...", help="Files of traces, a named pipe, or - for standard input."),
    ],
    target: Annotated[
        str, Argument(metavar="OUT", help="A Zarr store, or a .npy for bare coefficients.")
    ],
    dt: o.Dt = None,
    tol: o.Tol = None,
    far_end: o.FarEnd = None,
    eta: o.Eta = None,
    terms: o.Terms = None,
    max_frequency: o.MaxFrequency = None,
    alpha: o.Alpha = 0.0,
    from_shot: o.FromShot = False,
    nan_policy: o.NanPolicy = "raise",
    term_major: o.TermMajor = False,
    method: o.Method = "auto",
    device: o.Device = "auto",
    dtype: Annotated[
        str | None,
        Option(metavar="T", help="float32 or float64. Default: the one that holds the samples."),
    ] = None,
    sample_format: o.SampleFormat = None,
    samples: o.Samples = None,
    byte_order: o.ByteOrder = None,
    allow_truncated: o.AllowTruncated = False,
    workers: o.Workers = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    scheduler: o.Scheduler = None,
    storage_options: o.StorageOptions = None,
) -> None:
    """Expand the traces of files in Laguerre functions."""
    with progress_bar("forward") as progress:
        report = forward_file(
            source if len(source) > 1 else source[0],
            target,
            dt=dt,
            tol=tol,
            far_end=far_end,
            eta=eta,
            n_terms=terms,
            max_frequency=max_frequency,
            alpha=alpha,
            from_shot=from_shot,
            nan_policy=nan_policy,
            term_major=term_major,
            dtype=dtype,
            method=method,
            device=device,
            workers=workers,
            sample_format=sample_format,
            n_samples=samples,
            byte_order=byte_order,
            allow_truncated=allow_truncated,
            overwrite=overwrite,
            resume=resume,
            scheduler=scheduler,
            progress=progress,
            storage_options=o.parsed(storage_options),
        )
    summarise(report, source, target)
    if Path(target).suffix.lower() == ".npy":
        needs = f"--dt {report.dt!r} --eta {report.eta!r} --samples {report.n_samples}"
        needs += f" --alpha {alpha!r}" * bool(alpha)
        needs += " --term-major" * term_major
        say(f"A .npy keeps no settings. To invert it, give: {needs}")
        if from_shot:
            say("For the traces' own times and headers, add --from-shot, and --like with each IN")
