"""One tor client under our control: builds circuits and attaches each download to its own."""

import contextlib
import math
import queue
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import stem
from stem.control import Controller
from stem.socket import ControlSocket

from prober.failures import ProbeFailure
from prober.tor.process import Surroundings, TorProcess

CLIENT_OPTIONS = (
    "SocksPort 127.0.0.1:auto",
    "__LeaveStreamsUnattached 1",
    "__DisablePredictedCircuits 1",
    "UseEntryGuards 0",
    "LearnCircuitBuildTimeout 0",
    "UseMicrodescriptors 0",
    "DormantTimeoutEnabled 0",
    "DormantCanceledByStartup 1",
    "ConfluxEnabled 0",
    "ConnectionPadding 0",
)
_FETCHING, _NOT_FETCHING = ("FetchDirInfoEarly 1", "FetchDirInfoExtraEarly 1"), ("FetchServerDescriptors 0",)
# A relay's reason would follow the word DESTROYED.
_OUR_OWN_REASONS = ("INTERNAL", "RESOURCELIMIT", "NOPATH")
# tor loads its cache before it answers the first command.
_COMMAND_DEADLINE, _START_DEADLINE = 30.0, 300.0
_UNKNOWN_RELAY = "552"
_REMEMBERED_EVENTS = 2000


@dataclass
class Circuit:
    id: str
    path: Sequence[str]
    username: str
    """SOCKS connections with this name are attached to the circuit."""
    proxy_port: int
    stream_end: str = ""
    """Why the exit ended the stream, if it did."""
    round_trip: float = math.inf
    """The least time that a stream took to open, which includes the way on to the destination."""
    attached_at: float = -math.inf

    @property
    def proxy(self) -> str:
        return f"socks5h://{self.username}:x@127.0.0.1:{self.proxy_port}"


class ConnectedSocket(ControlSocket):  # type: ignore[misc]
    def __init__(self, connected: socket.socket) -> None:
        super().__init__()
        self._connected = connected
        self.connect()

    def _make_socket(self) -> socket.socket:
        return self._connected


class TorClient:
    """Given a source of `descriptors`, it fetches no directory, and is handed those that its circuits need."""

    def __init__(
        self,
        folder: Path,
        torrc_lines: Iterable[str],
        within: Surroundings = contextlib.nullcontext,
        descriptors: Callable[[str], bytes | None] | None = None,
    ) -> None:
        fetching = _NOT_FETCHING if descriptors else _FETCHING
        self.process = TorProcess(folder, [*CLIENT_OPTIONS, *fetching, *torrc_lines], within)
        self.bytes_read = 0
        """Up to the last whole second, with the directory, and the cells and TLS around the payload."""
        self._descriptors, self._posted = descriptors, dict[str, int]()
        self.consensus_changed = threading.Event()
        self.new_descriptors: set[str] = set()
        self._changed = threading.Condition()
        self._circuit_events: dict[str, Any] = {}
        self._circuits: dict[str, Circuit] = {}
        self._streams: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._deadlines = {threading.get_ident(): time.monotonic() + _START_DEADLINE}
        self._closed = threading.Event()
        threading.Thread(target=self._end_if_hung, name="deadlines", daemon=True).start()
        self._attacher = threading.Thread(target=self._attach_streams, name="attach", daemon=True)
        self._attacher.start()
        self._controller = Controller(ConnectedSocket(self.process.control))
        try:
            self._controller.set_caching(False)
            self._controller.authenticate()
            self._controller.add_event_listener(self._on_circuit, "CIRC")
            self._controller.add_event_listener(self._streams.put, "STREAM")
            self._controller.add_event_listener(self._on_status, "STATUS_CLIENT")
            self._controller.add_event_listener(self._on_descriptors, "NEWDESC")
            self._controller.add_event_listener(self._on_traffic, "BW")
            self._socks_port = int((self.info("net/listeners/socks") or "").split()[0].strip('"').split(":")[-1])
        except BaseException as error:
            self.close()
            if isinstance(error, Exception):
                raise self.process.failure("did not start") from error
            raise

    def healthy(self) -> bool:
        return self.process.running() and bool(self._controller.is_alive())

    def answers(self) -> bool:
        """Whether tor is alive now. A dying tor drops its downloads before `healthy` can know."""
        try:
            return self.info("version") is not None
        except ProbeFailure:
            return False

    def info(self, key: str) -> str | None:
        """GETINFO, or None if tor has no answer to it."""
        value = self.raw_info(key)
        return None if value is None else value.decode(errors="replace")

    def raw_info(self, key: str) -> bytes | None:
        """GETINFO's answer byte for byte, which a signed document needs."""
        reply = self._command(f"GETINFO {key}")
        if not reply.is_ok():
            return None
        value: bytes = reply.content(get_bytes=True)[0][2]
        return value.partition(b"=")[2].lstrip(b"\n")

    def consensus(self) -> str | None:
        """None until tor has accepted one. It would serve its cache file before that, even another network's."""
        return None if self.info("consensus/valid-after") == "" else self.info("dir/status-vote/current/consensus")

    @contextlib.contextmanager
    def circuit(self, path: Sequence[str]) -> Iterator[Circuit]:
        """Start to build a circuit, and close it afterwards. Closing it also ends its downloads."""
        command = f"EXTENDCIRCUIT 0 {','.join('$' + hop for hop in path)} purpose=controller"
        self._post_descriptors([hop for hop in path if hop in self._posted])
        if (reply := self._command(command)).content()[0][0] == _UNKNOWN_RELAY and self._descriptors:
            self._post_descriptors(path, again=True)
            reply = self._command(command)
        if not reply.is_ok():
            # No relay has been asked yet, so the fault is ours.
            unknown = next((hop for hop in path if hop in str(reply)), "")
            raise ProbeFailure(
                "no-descriptor" if unknown else "circuit", str(reply), unknown, blame="scanner", is_judged=True
            )
        circuit = Circuit(str(reply).split()[1], path, secrets.token_hex(8), self._socks_port)
        self._circuits[circuit.username] = circuit
        try:
            yield circuit
        finally:
            del self._circuits[circuit.username]
            with contextlib.suppress(ProbeFailure):
                self._command(f"CLOSECIRCUIT {circuit.id}")

    def is_built(self, circuit: Circuit, wait: float) -> bool:
        """Wait at most `wait` seconds for the circuit. Raises ProbeFailure if it failed."""
        with self._changed:
            self._changed.wait_for(lambda: self._status(circuit) in ("BUILT", "FAILED", "CLOSED"), wait)
        if not self.healthy():
            raise ProbeFailure("tor", "the tor client is gone", blame="scanner")
        if self._status(circuit) in ("FAILED", "CLOSED"):
            if (reason := self.closing_reason(circuit)) in _OUR_OWN_REASONS:
                raise ProbeFailure("circuit", reason, blame="scanner", is_judged=True)
            raise ProbeFailure("circuit", reason, self.unreached_hop(circuit))
        return self.is_open(circuit)

    def is_open(self, circuit: Circuit) -> bool:
        return self._status(circuit) == "BUILT"

    def unreached_hop(self, circuit: Circuit) -> str:
        event = self._circuit_events.get(circuit.id)
        return circuit.path[min(len(event.path) if event else 0, len(circuit.path) - 1)]

    def closing_reason(self, circuit: Circuit, wait: float = 0.0) -> str:
        """Empty unless it closes within `wait` seconds. tor drops a download before it says why."""
        with self._changed:
            self._changed.wait_for(lambda: self._status_is_final(circuit.id), wait)
        event = self._circuit_events.get(circuit.id)
        return " ".join(filter(None, (event.reason, event.remote_reason))) if event else ""

    def hop_that_ended(self, circuit: Circuit) -> str:
        """The relay behind a broken download. tor gives the same reason for any hop's death."""
        return circuit.path[-1] if circuit.path[0] in (self.info("orconn-status") or "") else circuit.path[0]

    def close(self) -> None:
        self._closed.set()
        self.process.stop()
        with contextlib.suppress(OSError):
            self._controller.close()
        self._streams.put(None)
        self._attacher.join(5)

    def _status(self, circuit: Circuit) -> str:
        return str(getattr(self._circuit_events.get(circuit.id), "status", ""))

    def _post_descriptors(self, relays: Iterable[str], again: bool = False) -> None:
        """Those that have changed, unless tor has forgotten one. As a controller's, they need no new consensus."""
        for relay in relays:
            if self._descriptors and (descriptor := self._descriptors(relay)):
                if again or hash(descriptor) != self._posted[relay]:
                    self._post(relay, descriptor)
                self._posted[relay] = hash(descriptor)

    def _post(self, relay: str, descriptor: bytes) -> None:
        # stem sends text as Latin-1, so this gives tor the very bytes that the relay signed.
        text = descriptor.strip().decode("latin-1")
        # A dot that begins a line is doubled, or a relay's text could end the command.
        reply = self._command(f"POSTDESCRIPTOR purpose=controller\n{text}".replace("\n.", "\n.."))
        if not reply.content()[0][0].startswith("2"):
            detail = f"our tor client refused the descriptor ({reply})"
            raise ProbeFailure("no-descriptor", detail, relay, blame="scanner", is_judged=True)

    def _end_if_hung(self) -> None:
        """stem would wait for an answer for ever, and only the end of the connection wakes it."""
        while not self._closed.wait(_COMMAND_DEADLINE / 30):
            if time.monotonic() > min(self._deadlines.copy().values(), default=math.inf):
                self.process.kill()

    def _command(self, line: str) -> Any:
        self._deadlines[threading.get_ident()] = time.monotonic() + _COMMAND_DEADLINE
        try:
            return self._controller.msg(line)
        except (stem.ControllerError, OSError, ValueError) as error:
            raise ProbeFailure("tor", f"the control connection failed: {error}", blame="scanner") from error
        finally:
            del self._deadlines[threading.get_ident()]

    # stem calls all listeners on one thread, so they only take note.
    def _on_circuit(self, event: Any) -> None:
        with self._changed:
            if self._status_is_final(event.id):
                return
            self._circuit_events[event.id] = event
            if len(self._circuit_events) > _REMEMBERED_EVENTS:
                del self._circuit_events[next(iter(self._circuit_events))]
            self._changed.notify_all()

    def _status_is_final(self, circuit_id: str) -> bool:
        return getattr(self._circuit_events.get(circuit_id), "status", "") in ("FAILED", "CLOSED")

    def _on_status(self, event: Any) -> None:
        if event.action == "CONSENSUS_ARRIVED":
            self.consensus_changed.set()

    def _on_descriptors(self, event: Any) -> None:
        self.new_descriptors.update(fingerprint for fingerprint, _ in event.relays)

    def _on_traffic(self, event: Any) -> None:
        self.bytes_read += event.read

    def _attach_streams(self) -> None:
        while (event := self._streams.get()) is not None:
            username = event.keyword_args.get("SOCKS_USERNAME")
            if username is None:
                continue  # One of tor's own directory fetches.
            circuit = self._circuits.get(username)
            if circuit and event.remote_reason and not circuit.stream_end:
                circuit.stream_end = event.remote_reason
            if circuit and event.status == "NEW":
                circuit.attached_at = time.monotonic()
            if circuit and event.status == "SUCCEEDED":
                circuit.round_trip = min(circuit.round_trip, time.monotonic() - circuit.attached_at)
            with contextlib.suppress(ProbeFailure):
                if event.status == "NEW" and circuit and self._command(f"ATTACHSTREAM {event.id} {circuit.id}").is_ok():
                    continue
                if event.status in ("NEW", "DETACHED"):  # It would wait for us for two minutes.
                    self._command(f"CLOSESTREAM {event.id} 1")
