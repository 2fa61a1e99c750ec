"""Printing, the progress bar, and the exit status."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps

import typer

from .._errors import LaguerreError, LaguerreWarning
from .._files.places import named
from .._jobs.running import Progress

# The exit statuses, which docs/cli.md lists.
FAILED = 1
REFUSED = 2
INTERRUPTED = 130

# These errors of the file system count as a refused input, and not as a failure.
_INPUT_FAULTS = FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError


def say(text: str, error: bool = False) -> None:
    """Print plain text, with `error` to standard error.

    Names and headers come from files, so each control character is shown as "?".
    """
    stream = sys.stderr if error else sys.stdout
    plain = "".join(char if char.isprintable() or char == "\n" else "?" for char in text)
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def say_fields(fields: Mapping[str, object], indent: str = "", error: bool = False) -> None:
    """Print names and their values in two columns."""
    width = max(map(len, fields))
    for name, value in fields.items():
        say(f"{indent}{name:{width}}  {value}", error)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that each refusal, failure or warning becomes one line."""

    @wraps(command)
    def run(**options: object) -> None:
        shown: set[str] = set()

        def show_once(message: Warning | str, *args: object, **kwargs: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                say(f"warning: {message}", error=True)

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", LaguerreWarning)
                warnings.showwarning = show_once
                return command(**options)
        except LaguerreError as error:
            status = REFUSED
            message = _refusal_message(error, options)
        except _INPUT_FAULTS as error:
            status = REFUSED
            message = _bad_path_message(error)
        except BrokenPipeError:
            raise  # Typer ends quietly
        except (OSError, MemoryError) as error:
            status = FAILED
            message = _failure_message(error, options)
        except KeyboardInterrupt:
            status = INTERRUPTED
            message = "interrupted; add --resume to go on" if "resume" in options else "interrupted"
        say(f"error: {message}", error=True)
        raise typer.Exit(status)

    return run


def _file_names(options: Mapping[str, object]) -> list[str]:
    """The files among a command's options, as messages name them, with the output last."""
    files: list[object] = []
    for name in ("source", "like", "target"):
        value = options.get(name)
        if isinstance(value, list):
            files += value
        elif value:
            files.append(value)
    try:
        return [str(named(file)) for file in files]
    except LaguerreError:  # a URL is what has been refused, and its text may hold a secret
        return []


def _refusal_message(error: LaguerreError, options: Mapping[str, object]) -> str:
    """The error's message, after the first file's name if it names none of the command's files."""
    message = str(error)
    files = _file_names(options)
    # A bare "-" would be found in the name of any option.
    mentions = ["-:" if file == "-" else file for file in files]
    if not files or any(mention in message for mention in mentions):
        return message
    return f"{files[0]}: {message}"


def _bad_path_message(error: OSError) -> str:
    message = f"{error.filename}: {error.strerror}; check the path"
    if "://" in str(error.filename):
        message += " and the credentials"
    return message


def _failure_message(error: OSError | MemoryError, options: Mapping[str, object]) -> str:
    files = _file_names(options)
    subject = files[-1] if files else "laguerre-gpu"
    cause = getattr(error, "strerror", None) or str(error) or "out of memory"
    message = f"{subject}: {cause}"
    if "resume" in options:
        message += "; fix that and add --resume"
    return message


@contextmanager
def progress_bar(label: str) -> Iterator[Progress | None]:
    """Yield a callback that draws a bar on a terminal, or None if standard error goes to a log."""
    if not sys.stderr.isatty():
        yield None
        return
    import rich.console
    import rich.progress

    bar = rich.progress.Progress(
        *rich.progress.Progress.get_default_columns(),
        rich.progress.MofNCompleteColumn(),
        "traces",
        console=rich.console.Console(stderr=True),
        transient=True,
        refresh_per_second=1,
    )
    with bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
