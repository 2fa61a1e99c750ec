"""The command `bench`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ..._errors import LaguerreError
from ..._files.places import named
from ..._files.staging import staging_for
from .. import options as o
from ..console import say, say_fields


def bench(
    size: Annotated[
        list[str] | None,
        Option(
            metavar="SAMPLES,TERMS,ETA,TRACES",
            help="A size at dt = 8 ms. Repeatable. Every method runs at it.",
        ),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Run one small size, in seconds.")] = False,
    full: Annotated[
        bool, Option("--full", help="Run every method at the paper's sizes: minutes, and 12 GB.")
    ] = False,
    json_path: Annotated[
        Path | None, Option("--json", metavar="FILE", help="Also save the results as JSON.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Also save a picture.")] = None,
    device: o.Device = "auto",
    workers: o.Workers = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Time the transform on the CPU and the GPU beside its peers, in one run."""
    from ... import _plots
    from ..._bench import machine, report, sizes, suite

    asked = [sizes.Size.parse(text) for text in size or ()]
    asked = asked or sizes.QUICK * quick + sizes.FULL * full
    if plot:
        _plots.picture_format(named(plot))
        staging_for(named(plot), overwrite)
    if json_path and plot and json_path == plot:
        raise LaguerreError("--json and --plot name the same file")
    staging = json_path and staging_for(named(json_path), overwrite)
    facts, results = machine.describe(device, workers), []
    say_fields(facts)
    for one in asked or sizes.DEFAULT:
        results += (rows := suite.run(one, device, workers, all_methods=bool(asked)))
        say("\n" + report.table(rows))
    if staging:
        with staging.held():
            document = {"machine": facts, "results": [asdict(row) for row in results]}
            staging.result.put(json.dumps(document, indent=1).encode())
    if plot:
        _plots.save(report.picture(results), named(plot), overwrite)
