"""The command `inverse`."""

from typing import Annotated

from typer import Argument, Option

from ..._jobs.inverse import inverse_file
from .. import options
from ..console import progress_bar
from ..summary import summarise


def inverse(
    source: Annotated[str, Argument(metavar="IN", help="A store, or bare .npy coefficients.")],
    target: Annotated[
        str,
        Argument(metavar="OUT", help="A file of traces, a folder for many, or - for SU on stdout."),
    ],
    format: Annotated[
        str | None,
        Option(metavar="F", help="segy, su, npy or binary. Default: by OUT, or the source's."),
    ] = None,
    sample_format: Annotated[
        str | None,
        Option(metavar="F", help="Such as float32, ibm32 or int16. Default: the source's."),
    ] = None,
    dt: Annotated[float | None, Option(metavar="S", help="The step to sample at.")] = None,
    eta: Annotated[float | None, Option(metavar="X", help="For bare coefficients: η.")] = None,
    samples: Annotated[int | None, Option(metavar="N", help="The samples a trace.")] = None,
    alpha: Annotated[float | None, Option(metavar="A", help="For bare coefficients: α.")] = None,
    like: Annotated[
        list[str] | None,
        Option(
            metavar="SURVEY",
            help="A store or file whose headers and settings to take. Repeat it for several files.",
        ),
    ] = None,
    from_shot: Annotated[
        bool | None,
        Option(
            "--from-shot/--no-from-shot",
            help="Whether time zero of the terms is the shot. Default: as a store says.",
            show_default=False,
        ),
    ] = None,
    fade: Annotated[
        bool, Option("--fade", help="End a solver's series smoothly, so that it does not ring.")
    ] = False,
    term_major: options.TermMajor = False,
    method: options.Method = "auto",
    device: options.Device = "auto",
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
    resume: options.Resume = False,
    scheduler: options.Scheduler = None,
    storage_options: options.StorageOptions = None,
) -> None:
    """Sum the series back to traces, with the source's headers."""
    survey: str | list[str] | None = None
    if like:
        survey = like if len(like) > 1 else like[0]  # a store cannot be opened from a list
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
            like=survey,
            from_shot=from_shot,
            fade=fade,
            term_major=term_major,
            method=method,
            device=device,
            workers=workers,
            overwrite=overwrite,
            resume=resume,
            scheduler=scheduler,
            progress=progress,
            storage_options=options.parse_storage_options(storage_options),
        )
    summarise(report, [source], target)
