"""The process behind a LiveView. Its arguments are two descriptors: a listening socket, and a line to the receiver.

=====================  ==============================================================================
`/`                    the whole page, as it is now
`/page.js`             the script that keeps it up to date
`/update?since=N`      as JSON, the sections that have changed after revision N
`/picture/NAME.png`    a picture, which is drawn only when it is asked for
=====================  ==============================================================================
"""

import gzip
import json
import math
import os
import socket
import sys
import threading
import time
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing.connection import Connection
from typing import Any
from urllib.parse import parse_qs, urlsplit

from blocks.report import page
from blocks.report.pictures import Picture, pictures
from blocks.report.snapshot import Snapshot
from blocks.runtime.processes import leave_signals_to_parent

# The times are judgements, between a page that feels live and the receiver's processor time.
_TEXT_FRESH_S = 0.9
_PICTURES_FRESH_S = 5
_ANSWER_WAIT_S = 0.5  # after which the page is served as it was
_STALE_S = 4  # after which a snapshot is said to be old
_LINGER_S = 1.5  # after the last snapshot, so that every open page can ask for it
_NICENESS = 7  # with every core busy, about a sixth of one
_OWN_NAMES = ("127.0.0.1", "localhost")  # under any other, a web site could be reading the page through the browser


class LivePage:
    """The page's sections, each with the revision at which it last changed.

    A revision is the time in milliseconds, so a page that was left open from an earlier run has one before our first.
    """

    def __init__(self, receiver: Connection) -> None:
        self._ended = threading.Event()
        self._receiver = receiver
        self._snapshot: Snapshot = receiver.recv()[0]
        self._answered_at: float | None = None
        self._asked_at: float | None = None
        self._fresh_until = 0.0
        self._revision = self._first_revision = time.time_ns() // 10**6
        self._sections: dict[str, str] = {}
        self._revisions: dict[str, int] = {}
        self._pictures: dict[str, Picture] = {}
        self._pngs: dict[str, bytes] = {}
        self._pictured: object = None  # what the pictures are of
        self._pictures_revision = 0
        self._lock = threading.Lock()
        self._drawing = threading.Lock()  # Matplotlib draws one figure at a time

    def html(self) -> str:
        """The whole page."""
        with self._lock:
            self._refresh()
            return page.document(self._snapshot.title, self._sections, self._revision)

    def update(self, since: int) -> dict[str, Any]:
        """What `page.js` needs to bring a page of revision `since` up to date."""
        with self._lock:
            self._refresh()
            changed = {name: html for name, html in self._sections.items() if self._revisions[name] > since}
            run = {"is_new": since < self._first_revision, "ended": self._ended.is_set(), "title": self._snapshot.title}
            return run | {"revision": self._revision, "sections": changed}

    def png(self, name: str) -> bytes | None:
        """The picture of this name, if there is one."""
        with self._lock:
            picture = self._pictures.get(name)
            drawn = self._pngs
        with self._drawing:
            if picture and name not in drawn:
                drawn[name] = picture.png()
        return drawn.get(name)

    def follow_to_the_end(self) -> None:
        """Take in any answer that comes too late for the request that asked for it, until the run's last."""
        while not self._ended.wait(_ANSWER_WAIT_S):
            with self._lock:
                if self._asked_at is not None and self._receiver.poll():
                    self._fresh_until = 0.0
                    self._refresh()

    def _refresh(self) -> None:
        if self._ended.is_set() or time.monotonic() < self._fresh_until:
            return
        self._fresh_until = time.monotonic() + _TEXT_FRESH_S
        is_last = self._ask()
        self._revision = max(time.time_ns() // 10**6, self._revision + 1)
        self._choose_pictures(is_last)
        plots = list(self._pictures.values())
        for name, html in page.sections(self._snapshot, plots, self._inline if is_last else self._address).items():
            if html != self._sections.get(name):
                self._sections[name] = html
                self._revisions[name] = self._revision
        if is_last:
            self._ended.set()

    def _ask(self) -> bool:
        """Take a new snapshot if the receiver gives one soon. Returns whether it is the run's last."""
        if self._asked_at is None:
            self._receiver.send_bytes(b"?")
            self._asked_at = time.monotonic()
        if self._receiver.poll(_ANSWER_WAIT_S):
            self._snapshot, is_last = self._receiver.recv()
            self._asked_at = None
            self._answered_at = time.monotonic()
            return is_last
        age_s = time.monotonic() - (self._answered_at or math.inf)
        if age_s > _STALE_S:
            state = f"The receiver has not answered yet. This is what it showed {age_s:.0f} s ago."
            self._snapshot = replace(self._snapshot, state=state, is_well=False)
        return False

    def _choose_pictures(self, is_last: bool) -> None:
        """Move on to the pictures of the present snapshot, if it has anything new and the old ones have had a turn."""
        history = self._snapshot.history
        waterfall = self._snapshot.waterfall
        subject = history and history.frames, waterfall and waterfall.end
        is_due = self._revision - self._pictures_revision > 1000 * _PICTURES_FRESH_S or not self._pictures
        if subject != self._pictured and (is_due or is_last):
            self._pictures = {picture.name: picture for picture in pictures(self._snapshot, is_live=True)}
            self._pngs = {}
            self._pictured = subject
            self._pictures_revision = self._revision

    def _address(self, picture: Picture) -> str:
        return f"picture/{picture.name}.png?revision={self._pictures_revision}"

    def _inline(self, picture: Picture) -> str:
        with self._drawing:
            return page.inline(picture)


class Server(ThreadingHTTPServer):
    """Serves a LivePage on a socket that is already listening."""

    def __init__(self, listener: socket.socket, live_page: LivePage) -> None:
        super().__init__(listener.getsockname(), _Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = listener
        self.live_page = live_page

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError | EOFError):  # those are a browser or the receiver going away
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 30

    def do_GET(self) -> None:
        if self.headers.get("Host", _OWN_NAMES[0]).partition(":")[0].lower() not in _OWN_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN, "The page is served only as 127.0.0.1 or localhost")
            return
        address = urlsplit(self.path)
        live_page = self.server.live_page
        if address.path == "/":
            self._send_text("text/html", live_page.html())
        elif address.path == "/page.js":
            self._send_text("text/javascript", page.asset("page.js"))
        elif address.path == "/update":
            since = parse_qs(address.query).get("since", ["0"])[0]
            self._send_text("application/json", json.dumps(live_page.update(int(since) if since.isdecimal() else 0)))
        else:
            self._send_picture(live_page.png(address.path.removeprefix("/picture/").removesuffix(".png")))

    def log_message(self, format: str, *arguments: Any) -> None:
        pass

    def _send_picture(self, png: bytes | None) -> None:
        if png is None:
            self.send_error(HTTPStatus.NOT_FOUND)
        else:  # the script fetches a picture, and then has the page take it from the cache
            self._send(png, {"Content-Type": "image/png", "Cache-Control": "private, max-age=60"})

    def _send_text(self, kind: str, text: str) -> None:
        body = text.encode(errors="backslashreplace")
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Cache-Control": "no-store"}
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body)
            headers["Content-Encoding"] = "gzip"
        self._send(body, headers)

    def _send(self, body: bytes, headers: dict[str, str]) -> None:
        self.send_response(HTTPStatus.OK)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


def _serve(listener: socket.socket, receiver: Connection) -> None:
    """Until shortly after the run's last snapshot."""
    live_page = LivePage(receiver)
    threading.Thread(target=Server(listener, live_page).serve_forever, daemon=True).start()
    with suppress(EOFError, OSError):  # the receiver has gone
        live_page.follow_to_the_end()
        time.sleep(_LINGER_S)
    os._exit(0)


if __name__ == "__main__":
    leave_signals_to_parent()
    os.nice(_NICENESS)
    descriptors = socket.socket(fileno=int(sys.argv[1])), Connection(int(sys.argv[2]))
    threading.Thread(target=_serve, args=descriptors, daemon=True).start()
    sys.stdin.read()  # until the receiver has gone, however it went
    os._exit(0)
