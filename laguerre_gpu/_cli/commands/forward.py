"""The commands `forward` and `inverse`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..._compiled import described
from ..._jobs.forward import Report, forward_file, inverse_file
from .. import options as o
from ..console import progress_bar, say, say_fields


def forward(
    source: Annotated[Path, Argument(metavar="IN", help="A SEG-Y, SU or .npy file.")],
    target: Annotated[
        Path, Argument(metavar="OUT", help="A Zarr store, or a .npy for bare coefficients.")
    ],
    dt: o.Dt = None,
    tol: o.Tol = None,
    eta: o.Eta = None,
    terms: o.Terms = None,
    method: o.Method = "auto",
    device: o.Device = "auto",
    dtype: Annotated[
        str | None,
        Option(metavar="T", help="float32 or float64. Default: the one that holds the samples."),
    ] = None,
    sample_format: Annotated[
        str | None,
        Option(metavar="F", help="Read mislabelled SEG-Y samples as this, such as float32."),
    ] = None,
    workers: o.Workers = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    scheduler: o.Scheduler = None,
) -> None:
    """Expand the traces of a file in Laguerre functions."""
    with progress_bar("forward") as progress:
        report = forward_file(
            source,
            target,
            dt=dt,
            tol=tol,
            eta=eta,
            n_terms=terms,
            dtype=dtype,
            method=method,
            device=device,
            workers=workers,
            sample_format=sample_format,
            overwrite=overwrite,
            resume=resume,
            scheduler=scheduler,
            progress=progress,
        )
    _summarise(report, source, target)
    if target.suffix.lower() == ".npy":
        needs = f"--dt {report.dt!r} --eta {report.eta!r} --samples {report.n_samples}"
        say(f"A .npy keeps no settings. To invert it, give: {needs}")


def inverse(
    source: Annotated[Path, Argument(metavar="IN", help="A store, or bare .npy coefficients.")],
    target: Annotated[Path, Argument(metavar="OUT", help="A SEG-Y, SU or .npy file.")],
    format: Annotated[
        str | None,
        Option(metavar="F", help="segy, su or npy. Default: by OUT's suffix, else the source's."),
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
            method=method,
            device=device,
            workers=workers,
            overwrite=overwrite,
            resume=resume,
            scheduler=scheduler,
            progress=progress,
        )
    _summarise(report, source, target)


def _summarise(report: Report, source: Path, target: Path) -> None:
    say(f"{source} -> {target}")
    rate = (report.n_traces - report.n_resumed) / report.seconds
    fields = {
        "traces": f"{report.n_traces} of {report.n_samples} samples at {report.dt:g} s",
        "eta (η)": f"{report.eta:.6g} 1/s",
        "terms": f"{report.n_terms} in {report.dtype}",
        "method": report.method,
        "device": report.device,
        "kernel": described(report.kernel) if report.method == "fast" else _beside_blas(report),
        "rate": f"{rate:,.0f} traces/s ({report.seconds:.2f} s)",
    }
    if report.n_resumed:
        fields["resumed"] = f"{report.n_resumed} traces were already done"
    if report.error is not None:
        among = "all" if report.n_checked == report.n_traces else "a sample of"
        fields["round-trip error"] = (
            f"{report.error:.1e} (relative, the worst of {among} {report.n_checked} traces)"
        )
    say_fields(fields, "  ")


def _beside_blas(report: Report) -> str:
    return f"BLAS for this method; otherwise {described(report.kernel)}"
