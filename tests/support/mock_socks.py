"""A SOCKS5 proxy that plays the destination itself, at a set rate, and counts what it sends. It connects to nothing."""

import re
import socket
import socketserver
import ssl
import threading
import time

_SIZE = 2**40
# tor writes to its SOCKS port in small pieces, and a TLS record holds at most this much.
_PIECE = bytes(2**14)


class MockSocks(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, stream_rate: float, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(("127.0.0.1", 0), _Stream)
        self.stream_rate, self.tls = stream_rate, tls
        self.sent = self.streams = 0
        self.lock = threading.Lock()
        self.proxy = f"socks5h://name:x@127.0.0.1:{self.server_address[1]}"


class _Stream(socketserver.BaseRequestHandler):
    server: MockSocks

    def handle(self) -> None:
        with self.server.lock:
            self.server.streams += 1
        try:
            for answer in (b"\x05\x02", b"\x01\x00", b"\x05\x00\x00\x01" + bytes(6)):
                self.request.recv(512)
                self.request.sendall(answer)
            tls = self.server.tls
            with tls.wrap_socket(self.request, server_side=True) if tls else self.request as stream:
                while asked := re.search(rb"bytes=(\d+)-(\d+)", stream.recv(4096)):
                    self._send(stream, int(asked[1]), int(asked[2]))
        except OSError:  # Every download ends by hanging up.
            pass

    def _send(self, stream: socket.socket, first: int, last: int) -> None:
        left, due = last - first + 1, time.monotonic()
        headers = f"Content-Length: {left}\r\nContent-Range: bytes {first}-{last}/{_SIZE}\r\n"
        stream.sendall(f"HTTP/1.1 206 Partial Content\r\n{headers}\r\n".encode())
        while piece := _PIECE[:left]:
            stream.sendall(piece)
            # A late stream catches up only a little, so that the rate stays steady.
            left, due = left - len(piece), max(due, time.monotonic() - 0.3) + len(piece) / self.server.stream_rate
            with self.server.lock:
                self.server.sent += len(piece)
            time.sleep(max(due - time.monotonic(), 0))
