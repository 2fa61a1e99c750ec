"""The time and the memory of listing a store in a bucket, as its blocks grow tenfold.

    python benchmarks/listing.py

`inverse` lists a store's chunks to see that none is missing, and a resumed run lists its notes of
finished blocks in the same way. The peer is the `find` of s3fs. moto sorts a whole bucket for each
page, so a small server on this machine stands in for S3. It needs the extra `test`.
"""

import os
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import s3fs
from werkzeug.wrappers import Request, Response

from laguerre_gpu._files.places import named

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import servers

BLOCKS, CHUNKS, PAGE = (3200, 32_000), 8, 1000  # a block has up to 32 chunks of terms

ENTRY = (
    "<Contents><Key>{}</Key><LastModified>2026-01-01T00:00:00.000Z</LastModified>"
    '<ETag>"d41d8cd98f00b204e9800998ecf8427e"</ETag><Size>700000</Size></Contents>'
)


def chunk_key(index: int) -> str:
    return f"coefficients/c/{index // CHUNKS}/{index % CHUNKS}"


@Request.application
def stand_in(request: Request) -> Response:
    """The bucket `blocks-N` holds the chunks of a store with N blocks."""
    total = CHUNKS * int(request.path.strip("/").removeprefix("blocks-"))
    start = int(request.args.get("continuation-token", 0))
    stop = min(start + PAGE, total)
    page = "".join(ENTRY.format(f"a.zarr/{chunk_key(index)}") for index in range(start, stop))
    page += f"<IsTruncated>{str(stop < total).lower()}</IsTruncated>"
    if stop < total:
        page += f"<NextContinuationToken>{stop}</NextContinuationToken>"
    return Response(f"<ListBucketResult>{page}</ListBucketResult>")


def ours(n_blocks: int) -> None:
    keys = map(chunk_key, range(CHUNKS * n_blocks))
    assert named(f"s3://blocks-{n_blocks}/a.zarr").first_missing("coefficients", keys) is None


def peer(n_blocks: int) -> None:
    system = s3fs.S3FileSystem(use_listings_cache=False)
    assert len(system.find(f"blocks-{n_blocks}/a.zarr/coefficients")) == CHUNKS * n_blocks


def seconds(listing: Callable[[int], None], n_blocks: int) -> float:
    start = time.perf_counter()
    listing(n_blocks)
    return time.perf_counter() - start


def peak_bytes(listing: Callable[[int], None], n_blocks: int) -> int:
    tracemalloc.start()
    listing(n_blocks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    os.environ.update(servers.environment(servers.Server(stand_in).url))
    few, many = BLOCKS
    for listing in (ours, peer):
        listing(10)  # to connect
        short, long = (seconds(listing, n_blocks) for n_blocks in BLOCKS)
        # Tracing is slow, and the peer's memory is in proportion to the blocks.
        traced = many if listing is ours else few
        print(
            f"{listing.__name__}: {few} blocks in {short:.1f} s, {many} in {long:.1f} s, "
            f"{long / short:.1f} times as long. {peak_bytes(listing, traced) / traced:.0f} bytes "
            f"a block, of {traced}"
        )


if __name__ == "__main__":
    main()
