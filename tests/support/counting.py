"""A destination's own count of what it has sent."""

import contextlib
from collections.abc import Iterator
from typing import Any

from prober.http.destination_server import DestinationServer, FileHandler


@contextlib.contextmanager
def counted(server: DestinationServer) -> Iterator[list[int]]:
    """Yields a list of the sizes that the server hands to the kernel, as a web server's log would count them."""
    sent: list[int] = []

    class Counting(FileHandler):
        def setup(self) -> None:
            super().setup()
            self.wfile.write = self._write  # type: ignore[method-assign]

        def _write(self, data: Any) -> int:
            left = memoryview(data)
            while left:
                sent.append(size := self.connection.send(left))
                left = left[size:]
            return len(data)

    usual, server.RequestHandlerClass = server.RequestHandlerClass, Counting
    try:
        yield sent
    finally:
        server.RequestHandlerClass = usual
