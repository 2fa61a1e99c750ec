"""Printing, the progress bar, and the exit status."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any

import typer

from .._errors import LaguerreError, LaguerreWarning
from .._files.places import named

REFUSED, FAILED, INTERRUPTED = 2, 1, 130
_INPUT_FAULTS = FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError


def say(text: str, error: bool = False) -> None:
    """Print plain text. Names and headers come from files, so control characters are dropped."""
    stream = sys.stderr if error else sys.stdout
    plain = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def say_fields(fields: Mapping[str, object], indent: str = "", error: bool = False) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        say(f"{indent}{name:{width}}  {value}", error)


def _files(options: dict[str, Any]) -> list[str]:
    """As messages name them, with the output last."""
    given = [options.get(name) or [] for name in ("source", "like", "target")]
    return [str(named(file)) for own in given for file in (own if isinstance(own, list) else [own])]


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn refusals, failures and warnings into one line each."""

    @wraps(command)
    def run(**options: Any) -> None:
        shown: set[str] = set()

        def show(message: Warning | str, *where: Any, **more: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                say(f"warning: {message}", error=True)

        resumable = "resume" in options
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", LaguerreWarning)
                warnings.showwarning = show
                return command(**options)
        except LaguerreError as error:
            files = _files(options)
            named = not files or any(file + ":" * (file == "-") in str(error) for file in files)
            status, message = REFUSED, str(error) if named else f"{files[0]}: {error}"
        except _INPUT_FAULTS as error:
            status, message = REFUSED, f"{error.filename}: {error.strerror}; check the path"
            message += " and the credentials" * ("://" in str(error.filename))
        except BrokenPipeError:
            raise  # Typer ends quietly
        except (OSError, MemoryError) as error:
            where = ["laguerre-gpu", *_files(options)][-1]
            cause = getattr(error, "strerror", None) or str(error) or "out of memory"
            status, message = FAILED, f"{where}: {cause}"
            message += "; fix that and add --resume" * resumable
        except KeyboardInterrupt:
            status, message = INTERRUPTED, "interrupted" + "; add --resume to go on" * resumable
        say(f"error: {message}", error=True)
        raise typer.Exit(status)

    return run


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None] | None]:
    """A bar on a terminal, and nothing in a log."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns: Any = *Progress.get_default_columns(), MofNCompleteColumn(), "traces"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, refresh_per_second=1
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
