"""The process behind a LiveView. Its arguments are two descriptors: a listening socket, and a line to the receiver."""

import os
import socket
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from typing import Any

from blocks.report.page import render

_FRESH_S = 1.0
_NICENESS = 7  # with every core busy, about a sixth of one
_OWN_NAMES = ("127.0.0.1", "localhost")  # under any other, a web site could be reading the page through the browser


class Server(ThreadingHTTPServer):
    """Serves the one page, drawn afresh when it is asked for and has grown old."""

    def __init__(self, listener: socket.socket, receiver: Connection) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket, self._receiver = listener, receiver
        self._lock = threading.Lock()
        self._page, self._fresh_until = b"", 0.0

    def page(self) -> bytes:
        """The page as it is now."""
        with self._lock:
            if time.monotonic() > self._fresh_until:
                self._receiver.send_bytes(b"?")
                title, history, waterfall, facts = self._receiver.recv()
                self._page = render(title, history, waterfall, facts, live=True).encode(errors="backslashreplace")
                self._fresh_until = time.monotonic() + _FRESH_S
            return self._page

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError | EOFError):  # those are a browser or the receiver going away
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        if self.headers.get("Host", _OWN_NAMES[0]).partition(":")[0].lower() not in _OWN_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN, "The page is served only as 127.0.0.1 or localhost")
        elif self.path.partition("?")[0] != "/":
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            page = self.server.page()
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", "text/html; charset=utf-8")
            self.send_header("Content-Length", str(len(page)))
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(page)

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


if __name__ == "__main__":
    os.nice(_NICENESS)
    server = Server(socket.socket(fileno=int(sys.argv[1])), Connection(int(sys.argv[2])))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sys.stdin.read()  # until the receiver has gone, however it went
    os._exit(0)
