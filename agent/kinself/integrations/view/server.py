"""Serves the page's files and its websocket, on loopback, and to no other web page."""

from __future__ import annotations

import errno
import logging
import re
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from pathlib import Path

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.http11 import Request, Response

from kinself.errors import KinselfError

HOST = "127.0.0.1"
SILENT_SECONDS = 5.0  # after which a browser counts as closed, as when its network is lost
PORTS_TRIED = 100

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, for `ssh -L`
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_STATIC = Path(__file__).parent / "static"
_FILES = {"/": _STATIC / "index.html"} | {
    f"/{path.relative_to(_STATIC).as_posix()}": path
    for path in _STATIC.rglob("*")
    if path.suffix in _TYPES
}
_HEADERS = {
    "Content-Security-Policy": "frame-ancestors 'none'; default-src 'self'; img-src 'self' data:",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
_quiet = logging.getLogger(__name__)
_quiet.setLevel(logging.CRITICAL)  # browsers open spare connections, and drop them


async def listen(port: int, handler: Callable[[ServerConnection], Awaitable[None]]) -> Server:
    """Takes the next free port if this one is in use."""
    for candidate in range(port, min(port + PORTS_TRIED, 2**16)):
        try:
            return await serve(
                handler,
                HOST,
                candidate,
                process_request=_respond,
                compression=None,
                open_timeout=SILENT_SECONDS,
                ping_interval=1,
                ping_timeout=SILENT_SECONDS,
                close_timeout=1,
                logger=_quiet,
            )
        except OSError as error:
            why = error.strerror
            if error.errno != errno.EADDRINUSE:
                break
    raise KinselfError(f"Cannot listen on port {port}: {why}. Choose another with --port.")


def _respond(connection: ServerConnection, request: Request) -> Response | None:
    """None lets a websocket through."""
    if _is_foreign(request) or request.path not in _FILES:
        return connection.respond(HTTPStatus.FORBIDDEN, "Open the address that kinself printed.\n")
    if "Upgrade" in request.headers:
        return None
    file = _FILES[request.path]
    response = connection.respond(HTTPStatus.OK, file.read_text("utf-8"))
    del response.headers["Content-Type"]
    response.headers.update(_HEADERS | {"Content-Type": f"{_TYPES[file.suffix]}; charset=utf-8"})
    return response


def _is_foreign(request: Request) -> bool:
    """Whether a request may come from another site, by DNS rebinding or across origins."""
    hosts = request.headers.get_all("Host")
    origins = request.headers.get_all("Origin")
    if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
        return True  # another site's name, pointed at this computer
    return bool(origins or "Upgrade" in request.headers) and origins != [f"http://{hosts[0]}"]
