"""The `laguerre-gpu` command."""

import typer

from .commands import bench as checkup
from .commands import forward as convert
from .commands import plot as look
from .console import guarded

app = typer.Typer(
    help="Seismic gathers to Laguerre coefficients and back, on a GPU or a CPU.",
    epilog="Example: laguerre-gpu forward shot.sgy shot.zarr",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

for _command, _example in (
    (convert.forward, "forward shot.sgy shot.zarr --tol 1e-3"),
    (convert.inverse, "inverse shot.zarr back.sgy"),
    (look.info, "info shot.sgy --json"),
    (look.plot, "plot shot.sgy shot.png --tol 1e-3"),
    (look.demo, "demo my-folder"),
    (checkup.bench, "bench --quick --json bench.json --plot bench.png"),
    (checkup.selftest, "selftest --device cuda:0"),
):
    app.command(epilog=f"Example: laguerre-gpu {_example}")(guarded(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(version("laguerre_gpu"))
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def main() -> None:
    app(prog_name="laguerre-gpu")
