"""viser's server with our page in front, on loopback, and closed to other web pages."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Awaitable, Callable
from http import HTTPStatus
from importlib.resources import files
from typing import Any
from unittest.mock import patch

import viser
from websockets.asyncio import server as websocket
from websockets.http11 import Request, Response

from kinself.errors import KinselfError

HOST = "127.0.0.1"
SCENE_PATH = "/3d"  # viser's page and its websocket; "/" is the panel's
SILENT_SECONDS = 5  # after which a browser counts as closed, as when its network is lost

Handler = Callable[[websocket.ServerConnection], Awaitable[None]]
Responder = Callable[[websocket.ServerConnection, Request], Response | None]

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, for `ssh -L`
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/picture.js": ("picture.js", "text/javascript"),
    "/elements.js": ("elements.js", "text/javascript"),
}
_PAGE_POLICY = "frame-ancestors 'none'; default-src 'self'; img-src blob: data:"
_SCENE_POLICY = "frame-ancestors 'self'; connect-src 'self' blob: data:"


class LocalServer(viser.ViserServer):
    """Serves the page, and hands each panel's websocket to `on_panel`, in viser's thread."""

    def __init__(self, port: int, on_panel: Handler) -> None:
        """Takes the next free port if this one is in use."""
        serve = websocket.serve
        guarded = []

        def serve_guarded(
            on_scene: Handler, *arguments: Any, process_request: Responder, **options: Any
        ) -> Any:
            async def route(connection: websocket.ServerConnection) -> None:
                assert connection.request
                handler = on_scene if connection.request.path == SCENE_PATH else on_panel
                await handler(connection)

            guarded.append(True)
            options |= {"ping_interval": 1, "ping_timeout": SILENT_SECONDS, "close_timeout": 1}
            return serve(route, *arguments, process_request=_guard(process_request), **options)

        # viser has no hook for requests. A proxy would leave viser's own port open to any page.
        with (
            patch.object(websocket, "serve", serve_guarded),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            super().__init__(HOST, port, verbose=False)
        if not guarded:
            self.stop()
            raise KinselfError(
                f"viser {viser.__version__} cannot be closed to other web pages. Install viser 1.1."
            )

    def request_share_url(self, verbose: bool = True) -> None:
        """Does nothing. Any browser could otherwise open viser's public tunnel."""


def _guard(ask_viser: Responder) -> Responder:
    """Wraps viser's HTTP handler: refuses foreign requests, and serves our own files."""

    def guarded(connection: websocket.ServerConnection, request: Request) -> Response | None:
        if _is_foreign(request):
            return connection.respond(
                HTTPStatus.FORBIDDEN, "Open the address that kinself printed.\n"
            )
        # Always asked, since this also keeps plain HTTP out of the websocket library's log.
        response = ask_viser(connection, Request("/", request.headers))
        if response is None:  # a websocket
            return None
        policy = _SCENE_POLICY
        if request.path != SCENE_PATH:
            response = _file(connection, *_FILES[request.path])
            policy = _PAGE_POLICY
        response.headers["Content-Security-Policy"] = policy
        response.headers["Cross-Origin-Opener-Policy"] = "same-origin"
        return response

    return guarded


def _file(connection: websocket.ServerConnection, name: str, media_type: str) -> Response:
    text = (files(__package__) / "static" / name).read_text("utf-8")
    response = connection.respond(HTTPStatus.OK, text)
    del response.headers["Content-Type"]
    response.headers["Content-Type"] = f"{media_type}; charset=utf-8"
    return response


def _is_foreign(request: Request) -> bool:
    """Whether a request may come from another site, by DNS rebinding or across origins."""
    hosts = request.headers.get_all("Host")
    origins = request.headers.get_all("Origin")
    if len(hosts) != 1 or not _LOOPBACK.fullmatch(hosts[0]):
        return True  # another site's name, pointed at this computer
    if request.path != SCENE_PATH and request.path not in _FILES:
        return True  # a query can make viser load a scene, and with it a script, from elsewhere
    return bool(origins or "Upgrade" in request.headers) and origins != [f"http://{hosts[0]}"]
