"""The command `selftest`."""

import typer

from .. import options as o
from ..console import FAILED, say, say_fields


def selftest(device: o.Device = "auto") -> None:
    """Check every method on this machine against the CPU reference, as a table for a bug report."""
    from ..._bench import machine, report, selfcheck

    say_fields(machine.describe(device, None))
    rows = selfcheck.run(device)
    say("\n" + report.markdown(selfcheck.COLUMNS, [row.cells() for row in rows]))
    failed = sum(not row.passed for row in rows)
    say(
        f"\n{failed} of {len(rows)} checks FAILED" if failed else f"\nAll {len(rows)} checks passed"
    )
    if failed:
        raise typer.Exit(FAILED)
