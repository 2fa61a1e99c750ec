"""The command `selftest`."""

import typer

from .. import options
from ..console import FAILED, say, say_fields


def selftest(device: options.Device = "auto") -> None:
    """Check every method on this machine against the CPU reference, as a table for a bug report."""
    from ..._bench import machine, report, selfcheck

    say_fields(machine.describe(device, None))
    rows = selfcheck.run(device)
    say("\n" + report.markdown(selfcheck.COLUMNS, [row.cells() for row in rows]))
    failures = [row for row in rows if not row.passed]
    if failures:
        say(f"\n{len(failures)} of {len(rows)} checks FAILED")
        raise typer.Exit(FAILED)
    say(f"\nAll {len(rows)} checks passed")
