"""The command `demo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from ..._demo import write_shot
from ..._errors import LaguerreError
from ..._files.places import named
from ..._files.staging import staging_for
from .. import options
from .forward import forward
from .inverse import inverse
from .plot import plot


def demo(
    folder: Annotated[Path, Argument(help="Where to put the files.")] = Path("laguerre-demo"),
    device: options.Device = "auto",
    overwrite: options.Overwrite = False,
) -> None:
    """Make a synthetic shot gather, take it both ways, and draw it."""
    if folder.exists() and not folder.is_dir():
        raise LaguerreError(f"{folder} is not a folder; choose another name")
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / name for name in ("shot.sgy", "shot.zarr", "back.sgy", "shot.png")]
    for path in paths:
        staging_for(named(path), overwrite)  # refuse before anything is written
    shot, store, back, picture = paths
    write_shot(shot, overwrite)
    forward([str(shot)], str(store), device=device, overwrite=overwrite)
    inverse(str(store), str(back), device=device, overwrite=overwrite)
    plot(str(store), str(picture), original=str(shot), overwrite=overwrite)
