"""A survey from a bucket to a bucket, beside a parallel fsspec copy of the same bytes.

    python benchmarks/cloud.py

The bucket is moto's, on this machine, with 30 ms added to each request. It needs the extra `test`.
The peer fetches the objects that the command reads and uploads as many as it writes, of the same
sizes, 32 at a time. Each side is a process of its own, timed from start to exit.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import s3fs
from survey import COMMAND, generate
from werkzeug.utils import send_file

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import servers

TRACES, LATENCY = 30_000, 0.03

PEER = """
import sys, s3fs
fs = s3fs.S3FileSystem(config_kwargs={"max_pool_connections": 64})
source, target, folder = sys.argv[1:]
fs.get(source, folder + "/fetched", recursive=True, batch_size=32)
fs.put(folder + "/written", target, recursive=True, batch_size=32)
"""


def timed(*arguments: str) -> tuple[float, str]:
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", *arguments], text=True)
    return time.perf_counter() - start, printed


def with_quick_ranges(app, path: Path):
    """moto copies a whole object to serve a range of it, so those of the survey bypass it."""

    def serve(request, start):
        ranged = "HTTP_RANGE" in request and request["PATH_INFO"].endswith(path.name)
        return (send_file(path, request) if ranged else app)(request, start)

    return serve


def main(folder: Path) -> None:
    server = servers.s3(LATENCY)
    os.environ.update(servers.environment(server.url))
    fs = s3fs.S3FileSystem(use_listings_cache=False)
    fs.mkdir("bench")
    generate(folder / "survey.sgy", TRACES)
    fs.put_file(str(folder / "survey.sgy"), "bench/survey.sgy")
    server.app = with_quick_ranges(server.app, folder / "survey.sgy")
    source, store, back = (f"s3://bench/{name}" for name in ("survey.sgy", "a.zarr", "back.sgy"))
    for name, *ends in (("forward", source, store), ("inverse", store, back)):
        seconds, printed = timed(COMMAND, name, *ends, "--device", "cpu")
        fs.get(ends[1], str(folder / name / "written"), recursive=True)
        peer = timed(PEER, ends[0], "s3://bench/copy", str(folder / name))[0]
        fs.rm("bench/copy", recursive=True)
        peak = int(printed.split()[-1]) / 1e3
        print(f"{name}: {seconds / peer:.2f} times the peer's {peer:.1f} s. Peak {peak:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
