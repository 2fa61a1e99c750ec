"""The command `bench`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from ..._errors import LaguerreError
from ..._files.places import named
from ..._files.staging import staging_for
from .. import options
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
    device: options.Device = "auto",
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Time the transform on the CPU and the GPU beside its peers, in one run."""
    from ... import _plots
    from ..._bench import machine, report, sizes, suite

    asked_sizes = [sizes.Size.parse(text) for text in size or ()]
    if not asked_sizes:
        if quick:
            asked_sizes += sizes.QUICK
        if full:
            asked_sizes += sizes.FULL

    # Refuse the outputs before anything is timed.
    if plot:
        _plots.picture_format(named(plot))
        staging_for(named(plot), overwrite)
    if json_path and plot and json_path == plot:
        raise LaguerreError("--json and --plot name the same file")
    json_staging = staging_for(named(json_path), overwrite) if json_path else None

    facts = machine.describe(device, workers)
    say_fields(facts)
    results = []
    for problem_size in asked_sizes or sizes.DEFAULT:
        rows = suite.run(problem_size, device, workers, all_methods=bool(asked_sizes))
        results += rows
        say("\n" + report.table(rows))

    if json_staging:
        with json_staging.held():
            document = {"machine": facts, "results": [asdict(row) for row in results]}
            json_staging.result.put(json.dumps(document, indent=1).encode())
    if plot:
        _plots.save(report.picture(results), named(plot), overwrite)
