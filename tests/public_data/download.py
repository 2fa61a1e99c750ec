"""Download the public seismic files that the tests read, and check each against manifest.csv.

It needs only the standard library, so that it runs before anything is installed.
"""

import argparse
import csv
import json
import os
import struct
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from http.client import HTTPException
from pathlib import Path
from urllib.error import URLError
from urllib.parse import quote
from urllib.request import urlopen

HERE = Path(__file__).resolve().parent
MANIFEST = HERE / "manifest.csv"
EXPECTED = HERE / "expected.csv"
DOWNLOAD_FOLDER = HERE.parents[1] / "public-data"
GITHUB = "https://raw.githubusercontent.com"
TIMEOUT_SECONDS = 60  # of silence from the server, and not for a whole file

# Sizes and places in SEG-Y and SU files, in bytes.
FILE_HEADER_BYTES = 3600
TRACE_HEADER_BYTES = 240
BINARY_DT = 3216
BINARY_SAMPLES = 3220
TRACE_DELAY = 108
TRACE_SAMPLES = 114  # the trace's dt follows it


class DownloadError(Exception):
    """A file did not arrive, or is not the file that the manifest describes."""


@dataclass(frozen=True)
class PublicFile:
    """A row of the manifest. README.md explains the columns."""

    name: str
    repository: str
    commit: str
    path: str
    licence: str
    sha256: str
    conversion: str = ""
    original_sha256: str = ""

    def address(self, base_url: str) -> str:
        return base_url.rstrip("/") + quote(f"/{self.repository}/{self.commit}/{self.path}")


def npy_bytes(values: bytes, dtype: str, shape: tuple[int, int]) -> bytes:
    """A .npy file of version 1.0 that holds `values`, row after row.

    NumPy may pad its header otherwise in another release, which would change the checksum.
    """
    magic = b"\x93NUMPY\x01\x00"
    header_bytes = 118  # so that the values start at byte 128: the format asks for a multiple of 64
    header = f"{{'descr': '{dtype}', 'fortran_order': False, 'shape': {shape}, }}"
    padded = header.ljust(header_bytes - 1) + "\n"
    return magic + struct.pack("<H", header_bytes) + padded.encode("ascii") + values


def float32_traces(original: bytes, samples: int) -> bytes:
    """Bare little-endian float32 traces, as a .npy file."""
    n_traces = len(original) // (4 * samples)
    return npy_bytes(original, "<f4", (n_traces, samples))


def int16_traces(original: bytes, samples: int, header_bytes: int) -> bytes:
    """Little-endian int16 traces, without the header before each, as a .npy file."""
    trace_bytes = header_bytes + 2 * samples
    starts = range(0, len(original), trace_bytes)
    traces = [original[start + header_bytes : start + trace_bytes] for start in starts]
    return npy_bytes(b"".join(traces), "<i2", (len(traces), samples))


def text_columns(original: bytes, rows: int) -> bytes:
    """A matrix that is printed column after column, as a .npy file of float32."""
    numbers = [float(word) for word in original.split()]
    by_rows = [number for row in range(rows) for number in numbers[row::rows]]
    values = struct.pack(f"<{len(by_rows)}f", *by_rows)
    return npy_bytes(values, "<f4", (rows, len(numbers) // rows))


def retimed_segy(
    original: bytes, binary_dt: int, trace_dt: int, first_delay: int = 0, delay_step: int = 0
) -> bytes:
    """A big-endian SEG-Y file of 4-byte samples, with new intervals in µs and delays in ms.

    Each trace header also gets the binary header's count of samples.
    """
    content = bytearray(original)
    struct.pack_into(">H", content, BINARY_DT, binary_dt)
    (samples,) = struct.unpack_from(">H", content, BINARY_SAMPLES)
    starts = range(FILE_HEADER_BYTES, len(content), TRACE_HEADER_BYTES + 4 * samples)
    for number, start in enumerate(starts):
        struct.pack_into(">h", content, start + TRACE_DELAY, first_delay + number * delay_step)
        struct.pack_into(">HH", content, start + TRACE_SAMPLES, samples, trace_dt)
    return bytes(content)


def split_su_trace(original: bytes, traces: int, samples: int, dt: int) -> bytes:
    """The start of one little-endian SU trace, cut into shorter traces with a new `dt` in µs."""
    header = bytearray(original[:TRACE_HEADER_BYTES])
    struct.pack_into("<HH", header, TRACE_SAMPLES, samples, dt)
    content = bytearray()
    for number in range(traces):
        start = TRACE_HEADER_BYTES + number * 4 * samples
        content += header + original[start : start + 4 * samples]
    return bytes(content)


CONVERSIONS: dict[str, Callable[..., bytes]] = {
    "float32_traces": float32_traces,
    "int16_traces": int16_traces,
    "text_columns": text_columns,
    "retimed_segy": retimed_segy,
    "split_su_trace": split_su_trace,
}


def convert(original: bytes, conversion: str) -> bytes:
    """Carry out a conversion as the manifest spells it, such as "text_columns rows=122"."""
    function, *settings = conversion.split()
    pairs = [setting.split("=") for setting in settings]
    return CONVERSIONS[function](original, **{key: int(value) for key, value in pairs})


def read_table(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def read_manifest(path: Path = MANIFEST) -> list[PublicFile]:
    return [PublicFile(**row) for row in read_table(path)]


def read_expected(path: Path = EXPECTED) -> dict[str, dict[str, dict[str, object]]]:
    """What a reader must find in each file, by subfolder and then by file name."""
    subfolders: dict[str, dict[str, dict[str, object]]] = {}
    for row in read_table(path):
        subfolder, name = row.pop("name").split("/")
        facts: dict[str, object] = {
            "outcome": row.pop("outcome"),
            "confirmed_by": row.pop("confirmed_by").split(),
            "note": row.pop("note"),
        }
        for column, number in row.items():
            facts[column] = json.loads(number) if number else None
        subfolders.setdefault(subfolder, {})[name] = facts
    return subfolders


def fetch(address: str) -> bytes:
    try:
        with urlopen(address, timeout=TIMEOUT_SECONDS) as reply:
            return bytes(reply.read())
    except (OSError, HTTPException, ValueError) as error:
        cause = error.reason if type(error) is URLError else error
        raise DownloadError(
            f"could not download {address}: {cause}. Run this again to go on from here, "
            "or give another server with --base-url."
        ) from error


def check(content: bytes, checksum: str, origin: str) -> None:
    actual = sha256(content).hexdigest()
    if actual != checksum:
        raise DownloadError(
            f"{origin} gave {len(content)} bytes with the SHA-256 {actual}, but the manifest "
            f"has {checksum}. They were not kept. If it happens again, check the manifest's row."
        )


def write_whole(path: Path, content: bytes) -> None:
    """Write a file under another name first, so that `path` never holds a part of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_in_place(file: PublicFile, folder: Path) -> bool:
    path = folder / file.name
    return path.is_file() and sha256(path.read_bytes()).hexdigest() == file.sha256


def download(files: Sequence[PublicFile], folder: Path, base_url: str) -> None:
    """Bring each file that is absent from `folder`, or wrong there. Stop at the first failure."""
    needed = [file for file in files if not is_in_place(file, folder)]
    print(f"{len(files) - len(needed)} of {len(files)} files are already in {folder}", flush=True)
    originals: dict[str, bytes] = {}  # by address, since several files are made from one
    for number, file in enumerate(needed, 1):
        print(f"[{number}/{len(needed)}] {file.name} from {file.repository}", flush=True)
        address = file.address(base_url)
        if address not in originals:
            originals[address] = fetch(address)
        content = originals[address]
        check(content, file.original_sha256 or file.sha256, address)
        if file.conversion:
            content = convert(content, file.conversion)
            check(content, file.sha256, f"the conversion of {file.name}")
        write_whole(folder / file.name, content)


def write_expected(table: Path, folder: Path) -> None:
    """Write each subfolder's expected.json, which the tests and the benchmarks read."""
    for subfolder, facts in read_expected(table).items():
        write_whole(folder / subfolder / "expected.json", json.dumps(facts, indent=1).encode())


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=DOWNLOAD_FOLDER, help="where the files go")
    parser.add_argument(
        "--base-url", default=GITHUB, help="a server of BASE_URL/OWNER/REPOSITORY/COMMIT/PATH"
    )
    parser.add_argument("--manifest", type=Path, default=MANIFEST, help="the table of files")
    parser.add_argument("--expected", type=Path, default=EXPECTED, help="the table of their facts")
    options = parser.parse_args(arguments)
    try:
        # First, so that after a failure the tests still run on the files that did arrive.
        write_expected(options.expected, options.folder)
        download(read_manifest(options.manifest), options.folder, options.base_url)
    except (DownloadError, OSError) as error:
        sys.exit(f"error: {error}")
    print("All files match their checksums.")


if __name__ == "__main__":
    main()
