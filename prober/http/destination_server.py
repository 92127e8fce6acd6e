"""The destination: one large incompressible file, with HEAD and Range."""

import contextlib
import errno
import logging
import math
import random
import re
import socket
import socketserver
import ssl
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from estimator.errors import InputError

logger = logging.getLogger(__name__)

FILE_BYTES = 2**31
# The file repeats this block, which is longer than the window of any compression that HTTP or TLS uses.
_BLOCK_BYTES = 2**24 + 2**12
_WRITE_BYTES = 2**16
_RANGE = re.compile(r"bytes=(\d{0,19})-(\d{0,19})")


class FileHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 60
    server: "DestinationServer"

    def do_HEAD(self) -> None:
        self._send_headers()

    def do_GET(self) -> None:
        position, end = self._send_headers()
        while position < end:
            offset = position % _BLOCK_BYTES
            piece = self.server.block[offset : offset + min(_WRITE_BYTES, end - position)]
            self.wfile.write(piece)
            position += len(piece)

    def _send_headers(self) -> tuple[int, int]:
        asked = _RANGE.fullmatch(self.headers.get("Range", "").strip())
        first, last = asked.groups() if asked else ("", "")
        if first:
            start, end = int(first), min(int(last or FILE_BYTES) + 1, FILE_BYTES)
        else:
            start, end = max(FILE_BYTES - int(last or FILE_BYTES), 0), FILE_BYTES
        if start >= end:
            start = end = 0
            self.send_response(HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)
            self.send_header("Content-Range", f"bytes */{FILE_BYTES}")
        elif first or last:
            self.send_response(HTTPStatus.PARTIAL_CONTENT)
            self.send_header("Content-Range", f"bytes {start}-{end - 1}/{FILE_BYTES}")
        else:
            self.send_response(HTTPStatus.OK)
        self.send_header("Content-Length", str(end - start))
        self.send_header("Content-Type", "application/octet-stream")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Accel-Buffering", "no")  # Or nginx, as a proxy, would copy the file to its disk.
        self.end_headers()
        return start, end

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # Every probe ends by hanging up.
            super().handle()

    def log_message(self, format: str, *args: Any) -> None:
        """Who downloaded is not recorded."""


class DestinationServer(ThreadingHTTPServer):
    request_queue_size = 1024
    _warned_at = -math.inf

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int = 0,
        handler: type[FileHandler] = FileHandler,
        certificate: Path | None = None,
    ) -> None:
        """With a `certificate`, which is a PEM file that also has the key, it serves HTTPS."""
        tls = _tls_context(certificate) if certificate else None
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {host} port {port}: {error.strerror}. Choose another --port or --host."
            ) from None
        self.block = memoryview(random.Random(0).randbytes(_BLOCK_BYTES))
        if tls:
            # Each connection's own thread shakes hands, so that a slow client holds up no other.
            self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        scheme = "https" if tls else "http"
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/file"

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            return super().get_request()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                if time.monotonic() - self._warned_at > 60:
                    self._warned_at = time.monotonic()
                    logger.warning(
                        "New downloads must wait, since no more files can be open. "
                        "Raise the limit (LimitNOFILE in the unit, or `ulimit -Hn`)"
                    )
                time.sleep(0.1)  # The connection stays in the queue, and would be offered again at once.
            raise

    def server_bind(self) -> None:
        socketserver.TCPServer.server_bind(self)  # HTTPServer's own would look up our name in the DNS.


def _tls_context(certificate: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, password="")
    except OSError as error:
        raise InputError(
            f"Cannot use {certificate}: {error.strerror}. Give a PEM file with a certificate and its unencrypted key."
        ) from None
    return context


@contextlib.contextmanager
def serving(server: socketserver.BaseServer) -> Iterator[None]:
    """Run `server` in a thread for the length of a with block."""
    thread = threading.Thread(target=server.serve_forever, args=(0.05,), name="server", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
