"""The `laguerre-gpu` command."""

import typer

from .commands.bench import bench
from .commands.demo import demo
from .commands.forward import forward
from .commands.info import info
from .commands.inverse import inverse
from .commands.plot import plot
from .commands.selftest import selftest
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
    (forward, "forward shot.sgy shot.zarr --tol 1e-3"),
    (inverse, "inverse shot.zarr back.sgy"),
    (info, "info shot.sgy --json"),
    (plot, "plot shot.sgy shot.png --tol 1e-3"),
    (demo, "demo my-folder"),
    (bench, "bench --quick --json bench.json --plot bench.png"),
    (selftest, "selftest --device cuda:0"),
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
    # Typer takes the options that come before any command from this function's signature.
    pass


def main() -> None:
    app(prog_name="laguerre-gpu")
