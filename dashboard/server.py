"""The dashboard's web server."""

import asyncio
import ipaddress
import socket
from collections.abc import Callable, Sequence
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler

from doaflow.dashboard import download
from doaflow.dashboard.session import Session
from doaflow.storage.archive.catalogue import Catalogue
from doaflow.storage.files.errors import RequestError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def serve(
    catalogue: Catalogue,
    host: str,
    port: int,
    announce: Callable[[str], None],
    names: Sequence[str] = (),
) -> None:
    """Serve until interrupted. `announce` is given the URL once it answers.

    On loopback, or given `names`, it answers only to those and to the names of loopback.
    """
    try:
        sockets = bind_sockets(port, host)
    except OSError as error:
        raise RequestError(
            f"cannot listen on {host}, port {port}: {error.strerror}; see --host and --port"
        ) from error
    name = f"[{host}]" if ":" in host else host
    url = f"http://{name}:{sockets[0].getsockname()[1]}/"
    allowed = {each.lower() for each in names} if names or is_loopback(host) else None
    asyncio.run(_run(_Application(catalogue, allowed), sockets, lambda: announce(url)))


async def _run(
    application: BokehTornado, sockets: list[socket.socket], on_ready: Callable[[], None]
) -> None:
    http = HTTPServer(application)
    http.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, http)
    server.start()
    on_ready()
    try:
        await asyncio.Event().wait()
    finally:
        http.stop()


class _Application(BokehTornado):
    def __init__(self, catalogue: Catalogue, allowed: set[str] | None) -> None:
        self._allowed = allowed

        def open_tab(document: Document) -> None:
            Session(catalogue, document)

        super().__init__(
            Application(FunctionHandler(open_tab)),
            extra_patterns=[
                (f"/{download.FILE_NAME}", download.Download, {"catalogue": catalogue})
            ],
            extra_websocket_origins=["*"],  # `find_handler` has checked, whatever the port
        )

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Always from this server, whatever BOKEH_RESOURCES says."""
        return Resources(
            mode="server",
            root_url="/",
            components=["bokeh", "bokeh-widgets", "bokeh-tables"],
            path_versioner=StaticHandler.append_version,
            log_level="warn",
        )

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        """Keep other sites' pages out, even those whose name is made to resolve to this machine."""
        origin = request.headers.get("Origin")
        is_foreign = origin is not None and origin.partition("://")[2] != request.host
        name = request.host_name
        is_known = self._allowed is None or name in self._allowed or is_loopback(name)
        if is_foreign or not is_known:
            return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **kwargs)
