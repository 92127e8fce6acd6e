"""A control connection to a tor that someone else started."""

import contextlib
import socket
from collections.abc import Iterator

import stem
import stem.connection

from prober.tor.client import ConnectedSocket

_ANSWER_SECONDS = 2.0


class ControlError(Exception):
    """The node does not run, does not answer, or refuses."""


class NodeControl:
    """`address` is a port on loopback, or a socket's path. It connects when it is first used, and after an error."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._socket: ConnectedSocket | None = None

    def info(self, key: str) -> str:
        return self.command(f"GETINFO {key}").partition("=")[2]

    def command(self, line: str) -> str:
        """The first line of the reply."""
        with self._connection() as control:
            control.send(line)
            if not (reply := control.recv()).is_ok():
                raise ValueError(str(reply))
            return str(reply.content()[0][2])

    def close(self) -> None:
        if self._socket:
            with contextlib.suppress(OSError):
                self._socket.close()
        self._socket = None

    @contextlib.contextmanager
    def _connection(self) -> Iterator[ConnectedSocket]:
        try:
            yield self._socket or self._connect()
        except (OSError, ValueError, stem.ControllerError, stem.connection.AuthenticationFailure) as error:
            self.close()
            raise ControlError(str(error)) from None

    def _connect(self) -> ConnectedSocket:
        is_port = self.address.isdecimal()
        with contextlib.ExitStack() as unless_connected:
            raw = unless_connected.enter_context(socket.socket(socket.AF_INET if is_port else socket.AF_UNIX))
            raw.settimeout(_ANSWER_SECONDS)
            raw.connect(("127.0.0.1", int(self.address)) if is_port else self.address)
            unless_connected.pop_all()
        self._socket = ConnectedSocket(raw)
        stem.connection.authenticate(self._socket)
        return self._socket
