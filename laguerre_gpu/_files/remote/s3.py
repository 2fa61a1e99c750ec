"""Requests to S3. Listings and uploads use s3fs's `call_s3`, as its own methods are far slower."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from .requests import AT_ONCE, FileSystem, at_once

Ask = Callable[[Callable[[FileSystem, str], Any]], Any]  # `Remote.ask`

# S3 joins up to 10,000 pieces, of 5 MiB or more.
PIECE = 8 << 20
_MOST_PIECES = 10_000
_PIECES_AT_ONCE = 6


def tuned(options: Mapping[str, Any]) -> dict[str, Any]:
    """What we add to the user's storage options."""
    config = {"max_pool_connections": 2 * AT_ONCE, "retries": {"total_max_attempts": 1}}
    return {
        "config_kwargs": config | options.get("config_kwargs", {}),
        # With more, s3fs asks for an object's size before it fetches it.
        "max_concurrency": options.get("max_concurrency", 1),
    }


def listing(ask: Ask, deep: bool) -> Iterator[tuple[str, int]]:
    """Yield the key, from this prefix, and the size of each object, with one page in memory.

    The `find` of s3fs holds them all, and takes a time that grows as the square of the folders.
    Unless the listing is `deep`, a folder stands for all within it, and has no size.
    """
    options = {} if deep else {"Delimiter": "/"}

    def request(system: FileSystem, path: str) -> tuple[str, dict[str, Any]]:
        bucket, key, _ = system.split_path(path)
        prefix = f"{key}/".lstrip("/")
        named = {"Bucket": bucket, "Prefix": prefix, **system.req_kw}
        return prefix, system.call_s3("list_objects_v2", **named, **options)

    while True:
        prefix, page = ask(request)
        for folder in page.get("CommonPrefixes", ()):
            yield folder["Prefix"].removeprefix(prefix).removesuffix("/"), 0
        for entry in page.get("Contents", ()):
            if not entry["Key"].endswith("/"):  # as some tools mark a folder
                yield entry["Key"].removeprefix(prefix), entry["Size"]
        if not page["IsTruncated"]:
            return
        options["ContinuationToken"] = page["NextContinuationToken"]


def upload(
    ask: Ask, size: int, read: Callable[[int, int], bytes], before_end: Callable[[], None]
) -> None:
    """Send an object in pieces, several at once. It appears with the last request, or never."""

    def call(method: str, **options: Any) -> Any:
        def request(system: FileSystem, path: str) -> Any:
            bucket, key, _ = system.split_path(path)
            return system.call_s3(method, Bucket=bucket, Key=key, **system.req_kw, **options)

        return ask(request)

    def send(start: int) -> dict[str, Any]:
        number = start // step + 1
        body = read(start, min(start + step, size))
        reply = call("upload_part", UploadId=upload_id, PartNumber=number, Body=body)
        sums = {name: reply[name] for name in ("ETag", "ChecksumSHA256") if name in reply}
        return {"PartNumber": number, **sums}

    step = max(PIECE, -(-size // _MOST_PIECES))
    upload_id = call("create_multipart_upload")["UploadId"]
    try:
        pieces = at_once(send, range(0, size, step), _PIECES_AT_ONCE)
        before_end()
        call("complete_multipart_upload", UploadId=upload_id, MultipartUpload={"Parts": pieces})
    except BaseException:
        with suppress(OSError):
            call("abort_multipart_upload", UploadId=upload_id)
        raise
