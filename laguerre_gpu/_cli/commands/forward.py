"""The command `forward`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..._jobs.forward import forward_file
from .. import options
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
    dt: options.Dt = None,
    tol: options.Tol = None,
    far_end: options.FarEnd = None,
    eta: options.Eta = None,
    terms: options.Terms = None,
    max_frequency: options.MaxFrequency = None,
    alpha: options.Alpha = 0.0,
    from_shot: options.FromShot = False,
    nan_policy: options.NanPolicy = "raise",
    term_major: options.TermMajor = False,
    method: options.Method = "auto",
    device: options.Device = "auto",
    dtype: Annotated[
        str | None,
        Option(metavar="T", help="float32 or float64. Default: the one that holds the samples."),
    ] = None,
    sample_format: options.SampleFormat = None,
    samples: options.Samples = None,
    byte_order: options.ByteOrder = None,
    allow_truncated: options.AllowTruncated = False,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
    resume: options.Resume = False,
    scheduler: options.Scheduler = None,
    storage_options: options.StorageOptions = None,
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
            storage_options=options.parse_storage_options(storage_options),
        )
    summarise(report, source, target)
    if Path(target).suffix.lower() == ".npy":
        flags = f"--dt {report.dt!r} --eta {report.eta!r} --samples {report.n_samples}"
        if alpha:
            flags += f" --alpha {alpha!r}"
        if term_major:
            flags += " --term-major"
        say(f"A .npy keeps no settings. To invert it, give: {flags}")
        if from_shot:
            say("For the traces' own times and headers, add --from-shot, and --like with each IN")
