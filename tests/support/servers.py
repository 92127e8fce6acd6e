"""Destinations that misbehave on demand."""

import ssl
import threading
import time

import trustme

from prober.http.destination_server import DestinationServer, FileHandler
from tests.support.forwarding_tor import EXITS_ADDRESS


class FaultyHandler(FileHandler):
    """Acts as `server.mode` says: ok, down, drip, slow, 200, 404, short or miscounted."""

    def do_GET(self):
        mode = getattr(self.server, "mode", "ok")
        self.close_connection = mode != "ok"
        if mode == "404":
            self.send_error(404)
        elif mode in ("ok", "200"):
            if mode == "200":
                del self.headers["Range"]
            super().do_GET()
        elif mode == "miscounted":  # Its Content-Length is less than its Content-Range.
            send_header = self.send_header
            self.send_header = lambda name, value: send_header(name, "100" if name == "Content-Length" else value)
            self._send_headers()
            self.wfile.write(b"x" * 100)
        elif mode != "down":
            self._send_headers()
            self.wfile.write(b"x" * 100)
            while mode in ("drip", "slow") and self.server.mode == mode:
                self.wfile.write(b"x" * (1 if mode == "drip" else 5000))
                time.sleep(1 if mode == "drip" else 0.05)


class PickyServer(DestinationServer):
    """Treats exits as its attributes say, and serves a direct download at full speed unless it is `slow_for_all`."""

    refusal = None
    """An HTTP status, or "close"."""
    rate = None
    """That all slowed downloads share."""
    slow_for_all = False

    def __init__(self):
        super().__init__(handler=_PickyHandler)
        self._lock, self._free_at = threading.Lock(), 0.0

    def is_exit(self, client_address):
        return client_address[0] == EXITS_ADDRESS

    def await_turn(self, size):
        with self._lock:
            self._free_at = done = max(self._free_at, time.monotonic() - 0.1) + size / self.rate
        time.sleep(max(done - time.monotonic(), 0))


class _PickyHandler(FileHandler):
    def do_GET(self):
        server, is_exit = self.server, self.server.is_exit(self.client_address)
        if is_exit and server.refusal:
            self.close_connection = True
            if server.refusal != "close":
                self.send_error(server.refusal)
        elif server.rate and (is_exit or server.slow_for_all):
            start, end = self._send_headers()
            for position in range(start, end, 2048):
                server.await_turn(size := min(2048, end - position))
                self.wfile.write(bytes(size))
        else:
            super().do_GET()


def with_tls(server, certificate):
    """Has the server speak HTTPS, and writes the certificate to trust."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(certificate)
    server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    server.url = server.url.replace("http:", "https:")
    return server
