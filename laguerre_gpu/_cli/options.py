"""Options that several commands share."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from .._errors import LaguerreError

Dt = Annotated[
    float | None,
    Option(metavar="S", help="Sample interval in seconds. It overrides the headers."),
]
Tol = Annotated[
    float | None,
    Option(metavar="E", help="Relative error allowed on every trace. Default: lossless."),
]
FarEnd = Annotated[
    str | None,
    Option(metavar="NAME", help="auto: with --tol, predict past the end so as to save terms."),
]
Eta = Annotated[float | None, Option(metavar="X", help="The scale η, in 1/s.")]
Terms = Annotated[int | None, Option(metavar="N", help="The number of terms.")]
Method = Annotated[str, Option(metavar="M", help="auto, fast, matrix, split, direct or padded.")]
Device = Annotated[str, Option(metavar="D", help="auto, cpu, cuda or cuda:N.")]
Workers = Annotated[
    int | None, Option(metavar="N", help="CPU threads. Default: the cores this process may use.")
]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing output, once the new one is whole.")
]
Resume = Annotated[bool, Option("--resume", help="Finish a run that was cut short.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Spread the blocks over this Dask cluster.")
]
MaxFrequency = Annotated[
    float | None,
    Option(metavar="HZ", help="Keep the band below this, and remove all above 1.25 times it."),
]
TermMajor = Annotated[
    bool, Option("--term-major", help="For bare .npy coefficients: the terms are the first axis.")
]
Alpha = Annotated[
    float, Option(metavar="A", help="From 0 to 8: the order of the generalised functions.")
]
FromShot = Annotated[
    bool, Option("--from-shot", help="Time zero is the shot, and each trace starts at its delay.")
]
NanPolicy = Annotated[
    str, Option(metavar="P", help="For traces with NaN or infinity: raise, or zero them.")
]
TracesOrStore = Annotated[str, Argument(metavar="IN", help="A file of traces, - or a store.")]
SampleFormat = Annotated[
    str | None, Option(metavar="F", help="Read the samples as this, such as float32 or ibm32.")
]
Samples = Annotated[
    int | None, Option(metavar="N", help="For a file without headers: samples a trace.")
]
ByteOrder = Annotated[
    str | None, Option(metavar="B", help="For a file without headers: little (default) or big.")
]
AllowTruncated = Annotated[
    bool, Option("--allow-truncated", help="Read the whole traces of a file that is cut short.")
]
StorageOptions = Annotated[
    str | None, Option(metavar="JSON", help="For URLs: fsspec's options, such as an endpoint.")
]


def parse_storage_options(text: str | None) -> dict[str, Any]:
    """Parse the JSON of --storage-options. It may hold secrets, so a refusal never quotes it."""
    if text is None:
        return {}
    try:
        options = json.loads(text)
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise LaguerreError(
            """--storage-options must be a JSON object, such as '{"anon": true}\'"""
        )
    return options
