"""The circuits of a measurement's two probes, and a download on each."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from prober.failures import ProbeFailure
from prober.http.download import Download
from prober.measuring.resources import Resources
from prober.paths.route import Route
from prober.settings.config import DestinationConfig
from prober.tor.client import Circuit, TorClient
from prober.tor.directory import Relay
from prober.tor.dos_limits import allowed_connections

NO_CONNECTION = ("CHANNEL_CLOSED", "CONNECTFAILED")
"""Why tor says that a circuit failed, if it could not connect to the first hop."""
_TICK = 0.02
# Once half of the new circuits are built, the rest get twice that time again, and at least this long.
_LEAST_GRACE = 3.0


@dataclass(eq=False)
class Transfer:
    """One circuit of a probe, and the download on it."""

    probe: int
    helper: Relay
    client: TorClient
    due: float
    """When the first hop's DoS limits allow it to be built."""
    circuit: Circuit | None = None
    download: Download | None = None
    closing: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @property
    def received(self) -> int:
        return self.download.received if self.download else 0


class TransferFailure(Exception):
    def __init__(self, transfer: Transfer, failure: ProbeFailure) -> None:
        super().__init__(failure)
        self.transfer, self.failure = transfer, failure


class CircuitSet:
    """The two probes share no helper and no tor client. `pause` sleeps, or raises Cancelled."""

    def __init__(
        self, route: Route, destination: DestinationConfig, resources: Resources, pause: Callable[[float], None]
    ) -> None:
        self._route, self._destination, self._resources, self._pause = route, destination, resources, pause
        self.clients = set(resources.tors.clients)
        """All that it may have used, though the pool has replaced them since."""
        self.bucket_rate = route.target.bucket_rate
        self.transfers: list[Transfer] = []
        self._downloads: list[Download] = []
        self._is_widening = False

    @property
    def received(self) -> int:
        return sum(download.received for download in self._downloads)

    @property
    def connections(self) -> int:
        """Those on which the downloads leave the target."""
        return len(
            {self._route.hop_before_target(transfer.helper) or id(transfer.client) for transfer in self.transfers}
        )

    @property
    def reaches_target(self) -> bool:
        return any(transfer.circuit and transfer.client.is_open(transfer.circuit) for transfer in self.transfers)

    def of(self, probe: int) -> list[Transfer]:
        return [transfer for transfer in self.transfers if transfer.probe == probe]

    def through(self, helper: Relay) -> list[Transfer]:
        return [transfer for transfer in self.transfers if transfer.helper is helper]

    def has_built(self, circuits: tuple[int, int]) -> bool:
        """Whether each probe has so many circuits, and none is still under way."""
        return not self._is_widening and all(len(self.of(probe)) >= count for probe, count in enumerate(circuits))

    def launch(self, width: int) -> list[Transfer]:
        """Start on circuits until each probe has so many. The target is not loaded meanwhile."""
        self._stop(self.transfers)
        if self._route.target_is_first:
            self._resources.tors.want(min(2 * width, allowed_connections(self._route.params)))
        self._is_widening = True
        return self._new_lanes(width)

    def widen(self, width: int) -> None:
        """Launch circuits, and wait until all are built."""
        self._build(self.launch(width))
        self._is_widening = False

    def connect(self, running: Collection[Transfer] = ()) -> None:
        """Open a stream on each circuit that has none. Only the `running` ones download at once."""
        silence = self._resources.config.connect_timeout + self._resources.config.phase_timeout
        for transfer in self.transfers:
            if transfer.circuit and not transfer.download:
                meter, held = self._resources.meter, transfer not in running
                transfer.circuit.stream_end = ""
                transfer.download = Download(self._destination, transfer.circuit.proxy, meter, silence, held)
                self._downloads.append(transfer.download)
            if transfer.download and transfer in running:
                transfer.download.release()

    def start(self, both: bool) -> list[Transfer]:
        """Have probe 1 receiving, alone or with probe 2. Returns their transfers, in that order."""
        running = self.of(0) + (self.of(1) if both else [])
        self._stop([transfer for transfer in self.transfers if transfer not in running and transfer.received])
        self.connect(running)
        self._await_data([transfer for transfer in running if not transfer.received])
        return running

    def check(self) -> None:
        """Raises TransferFailure if a download has broken off."""
        for transfer in self.transfers:
            if (
                transfer.circuit
                and transfer.download
                and (failure := transfer.download.failure)
                and not self._is_spare(transfer)
            ):
                if failure.cause == "connect" and transfer.circuit.stream_end:
                    failure = ProbeFailure("exit-refused", transfer.circuit.stream_end, transfer.circuit.path[-1])
                else:
                    failure.hop = transfer.client.hop_that_ended(transfer.circuit)
                raise TransferFailure(transfer, failure)

    def drop(self, transfers: Sequence[Transfer]) -> None:
        self._stop(transfers)
        for transfer in transfers:
            transfer.closing.close()
            self.transfers.remove(transfer)

    def close(self) -> None:
        """Leaves no circuit and no thread."""
        self.drop(list(self.transfers))
        deadline = time.monotonic() + 2
        for download in self._downloads:
            download.join(max(deadline - time.monotonic(), 0))

    def _is_spare(self, failed: Transfer) -> bool:
        """A full target loses packets, so some streams time out before they open. A probe can do without a few."""
        probe, circuit = self.of(failed.probe), failed.circuit
        unopened = [
            transfer
            for transfer in probe
            if transfer.download and transfer.download.failure and not transfer.download.answered
        ]
        is_refused = circuit is None or circuit.stream_end or not failed.client.is_open(circuit)
        return not is_refused and failed in unopened and 2 * len(unopened) <= len(probe)

    def _new_lanes(self, width: int) -> list[Transfer]:
        for probe in self._route.probes:
            while len(transfers := self.of(probe)) < width:
                helper = self._helper_for(probe, Counter(transfer.helper.fingerprint for transfer in transfers))
                client = self._client_for(probe, Counter(transfer.client for transfer in transfers))
                first_hop, now = self._route.path(helper)[0], time.monotonic()
                due = now + self._resources.pacer.delay(first_hop, self._route.params, now)
                self.transfers.append(Transfer(probe, helper, client, due))
        return [transfer for transfer in self.transfers if not self._is_built(transfer)]

    def _client_for(self, probe: int, carried: Counter[TorClient]) -> TorClient:
        clients = self._resources.tors.clients[probe : allowed_connections(self._route.params) : 2]
        self.clients.update(clients)
        # Each target starts with a client of its own, which spreads the load and finds its connection open.
        turn = int(self._route.target.fingerprint[-8:], 16) % len(clients)
        return min([*clients[turn:], *clients[:turn]], key=carried.__getitem__)

    def _helper_for(self, probe: int, carried: Counter[str]) -> Relay:
        if helper := self._route.helper_for(probe, carried):
            return helper
        deadline, is_hopeless = time.monotonic() + self._resources.config.build_timeout, False
        with self._route.stranded():
            while not (helper := self._route.helper_for(probe, carried)):
                if is_hopeless:
                    raise ProbeFailure("no-helper", "none was free to replace one that failed")
                self._pause(_TICK)
                is_hopeless = time.monotonic() > deadline or not self._route.others_will_end
                self._route.top_up(self._route.need.width)
        return helper

    def _build(self, transfers: Sequence[Transfer]) -> None:
        allowed, waiting = self._resources.config.build_timeout, list(transfers)
        started = max([time.monotonic(), *(transfer.due for transfer in transfers)])
        while waiting := [transfer for transfer in waiting if not self._is_built(transfer)]:
            elapsed = time.monotonic() - started
            if 2 * len(waiting) <= len(transfers) and len(waiting) + 1 < len(transfers):
                allowed = min(allowed, elapsed + max(2 * elapsed, _LEAST_GRACE))
            if elapsed > allowed and (late := waiting[0]).circuit:
                detail, hop = f"not built in {allowed:.3g} s", late.client.unreached_hop(late.circuit)
                raise self._build_failure(late, ProbeFailure("circuit-timeout", detail, hop))
            self._pause(_TICK)

    def _is_built(self, transfer: Transfer) -> bool:
        """Launches the circuit when it is due."""
        try:
            if transfer.circuit is None and time.monotonic() >= transfer.due:
                transfer.circuit = transfer.closing.enter_context(
                    transfer.client.circuit(self._route.path(transfer.helper))
                )
            return transfer.circuit is not None and transfer.client.is_built(transfer.circuit, 0)
        except ProbeFailure as failure:
            raise self._build_failure(transfer, failure) from None

    def _build_failure(self, transfer: Transfer, failure: ProbeFailure) -> TransferFailure:
        if failure.hop == self._route.path(transfer.helper)[0] and failure.detail in NO_CONNECTION:
            self._route.note_unreachable(failure.hop)
        # A target that other helpers reach is not to blame when one helper cannot.
        if self._route.target_exits and self.reaches_target:
            failure.hop = transfer.helper.fingerprint
        return TransferFailure(transfer, failure)

    def _await_data(self, transfers: Sequence[Transfer]) -> None:
        """Half of them is enough, since on a full relay some circuits starve."""
        timeout = self._resources.config.connect_timeout
        deadline = time.monotonic() + timeout
        while 2 * len(silent := [transfer for transfer in transfers if not transfer.received]) > len(transfers):
            if time.monotonic() > deadline:
                exit_hop = self._route.path(silent[0].helper)[-1]
                raise TransferFailure(silent[0], ProbeFailure("connect-timeout", f"no data in {timeout:g} s", exit_hop))
            self._pause(_TICK)
            self.check()

    def _stop(self, transfers: Sequence[Transfer]) -> None:
        for transfer in transfers:
            if transfer.download:
                transfer.download.stop()
                transfer.download = None
