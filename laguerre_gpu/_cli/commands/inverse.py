"""The command `inverse`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..._jobs.inverse import inverse_file
from .. import options as o
from ..console import progress_bar
from ..summary import summarise


def inverse(
    source: Annotated[Path, Argument(metavar="IN", help="A store, or bare .npy coefficients.")],
    target: Annotated[
        Path, Argument(metavar="OUT", help="A file of traces, or - for SU on stdout.")
    ],
    format: Annotated[
        str | None,
        Option(metavar="F", help="segy, su, npy or binary. Default: by OUT, or the source's."),
    ] = None,
    sample_format: Annotated[
        str | None,
        Option(metavar="F", help="Such as float32, ibm32 or int16. Default: the source's."),
    ] = None,
    dt: Annotated[float | None, Option(metavar="S", help="For bare coefficients: dt.")] = None,
    eta: Annotated[float | None, Option(metavar="X", help="For bare coefficients: η.")] = None,
    samples: Annotated[
        int | None, Option(metavar="N", help="For bare coefficients: samples a trace.")
    ] = None,
    alpha: Annotated[float | None, Option(metavar="A", help="For bare coefficients: α.")] = None,
    term_major: o.TermMajor = False,
    method: o.Method = "auto",
    device: o.Device = "auto",
    workers: o.Workers = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    scheduler: o.Scheduler = None,
) -> None:
    """Sum the series back to traces, with the source's headers."""
    with progress_bar("inverse") as progress:
        report = inverse_file(
            source,
            target,
            format=format,
            sample_format=sample_format,
            dt=dt,
            eta=eta,
            n_samples=samples,
            alpha=alpha,
            term_major=term_major,
            method=method,
            device=device,
            workers=workers,
            overwrite=overwrite,
            resume=resume,
            scheduler=scheduler,
            progress=progress,
        )
    summarise(report, source, target)
