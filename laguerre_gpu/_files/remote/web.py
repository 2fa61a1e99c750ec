"""How a web server is asked, so that its bytes arrive as they lie on it."""

from collections.abc import Mapping
from typing import Any

from .requests import ExpiredError, FileSystem

_SILENCE = 60  # seconds that a web server may take to go on


def tuned(options: Mapping[str, Any]) -> dict[str, Any]:
    """What we add to the user's storage options."""
    import aiohttp

    client = {
        "timeout": aiohttp.ClientTimeout(sock_connect=_SILENCE, sock_read=_SILENCE),
        "raise_for_status": _refuse_expired,
        "requote_redirect_url": False,
        "auto_decompress": False,  # aiohttp takes a cut gzip stream for a whole one
    }
    return {
        "client_kwargs": client | options.get("client_kwargs", {}),
        "headers": {**options.get("headers", {}), "Accept-Encoding": "identity"},
        "encoded": True,  # a signature covers the URL as it is written
    }


async def _refuse_expired(reply: Any) -> None:
    """Raise if a refusal's text says that a token has expired. fsspec would drop that text."""
    if reply.status in (400, 401, 403):
        said = f"{reply.headers.get('WWW-Authenticate')} {await reply.content.read(4096)}"
        if "expired" in said.lower():
            reply.close()
            raise ExpiredError


def reply_to_a_range(system: FileSystem, path: str) -> Any:
    """Ask for the first byte, and return aiohttp's reply, of which only the head is read."""
    replies = []

    async def keep(reply: Any) -> None:
        replies.append(reply)

    headers = {**system.kwargs["headers"], "Range": "bytes=0-0"}
    system.open(path, block_size=0, size=1, headers=headers, raise_for_status=keep).close()
    return replies[-1]
