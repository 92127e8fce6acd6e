"""The circuits of a visit's two probes, with a download on each, and what to do when one of them fails.

A `CircuitSet` builds circuits through the helpers that its route has booked, and spreads them over our tor clients
within the first hops' DoS limits. `Recovery` decides whether a failed circuit is worth building again or its helper
must be replaced. A visit fails only once too many have failed, or the target itself is at fault.
"""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from statistics import median

from prober.core.turns import NO_CONNECTION
from prober.failures import ProbeFailure
from prober.http.download import Download
from prober.live.resources import Resources
from prober.live.routes import Route
from prober.settings.config import DestinationConfig
from prober.tor.client import Circuit, TorClient
from prober.tor.directory import Relay
from prober.tor.dos_limits import allowed_connections

# A relay ends a circuit whose queue is full with RESOURCELIMIT, which the hop before it passes on as DESTROYED.
_QUEUE_FULL = ("DESTROYED RESOURCELIMIT", "DESTROYED DESTROYED")
_TICK, _REASON_SECONDS = 0.02, 0.25
# Once half of the new circuits are built, the rest get twice that time again, and at least this long.
_LEAST_GRACE = 3.0
# The target is blamed once more circuits have failed than this number plus a quarter of all.
_TOLERATED_FAILURES = 2
_LONGEST_ROUND_TRIP = 1.5


@dataclass(eq=False)
class Transfer:
    """One circuit of a probe, and the download on it."""

    probe: int
    helper: Relay
    path: tuple[str, ...]
    client: TorClient
    due: float = math.inf
    """When the first hop's DoS limits allow it to be built. It is infinite until the circuit is launched."""
    circuit: Circuit | None = None
    download: Download | None = None
    closing: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)

    @property
    def received(self) -> int:
        return self.download.received if self.download else 0

    @property
    def is_broken(self) -> bool:
        return bool(self.download and self.download.failure)


class TransferFailure(Exception):
    def __init__(self, transfer: Transfer, failure: ProbeFailure) -> None:
        super().__init__(failure)
        self.transfer, self.failure = transfer, failure


class CircuitSet:
    """The two probes share no helper. `pause` sleeps, or raises Cancelled."""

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
        is_first = self._route.position == "first"
        return len({id(transfer.client) if is_first else transfer.path[0] for transfer in self.transfers})

    @property
    def helper_count(self) -> int:
        return len({transfer.helper.fingerprint for transfer in self.transfers})

    @property
    def round_trip(self) -> float:
        """A circuit's usual one, or 0 until a stream has opened."""
        known = [t.circuit.round_trip for t in self.transfers if t.circuit and math.isfinite(t.circuit.round_trip)]
        return median(known or [0.0])

    @property
    def reaches_target(self) -> bool:
        return any(transfer.circuit and transfer.client.is_open(transfer.circuit) for transfer in self.transfers)

    def of(self, probe: int) -> list[Transfer]:
        return [transfer for transfer in self.transfers if transfer.probe == probe]

    def through(self, relay: str) -> list[Transfer]:
        return [transfer for transfer in self.transfers if relay in transfer.path]

    def has_built(self, circuits: tuple[int, int]) -> bool:
        """Whether each probe has so many circuits, and none is still under way."""
        if self._is_widening or not all(transfer.circuit for transfer in self.transfers):
            return False
        return all(len(self.of(probe)) >= count for probe, count in enumerate(circuits))

    def launch(self, width: int) -> list[Transfer]:
        """Start on circuits until each probe has so many. The target is not loaded meanwhile."""
        self.stop()
        if self._route.position == "first" and self._resources.settings.two_hops:
            self._resources.tors.want(min(2 * width, allowed_connections(self._route.params)))
            # Circuits on one connection to a first hop gain nothing against its loss or its other connections.
            deadline = time.monotonic() + self._resources.config.build_timeout
            while self._resources.tors.is_growing and time.monotonic() < deadline:
                self._pause(_TICK)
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

    def least_round_trip(self) -> float:
        """Opens the streams, and waits for the first. It is 0 if none opens soon, which starting them will explain."""
        self.connect()
        deadline = time.monotonic() + _LONGEST_ROUND_TRIP
        while not self.round_trip and time.monotonic() < deadline:
            self._pause(_TICK)
        return self.round_trip

    def start(self, both: bool, patience: float = math.inf) -> list[Transfer]:
        """Have probe 1 receiving, alone or with probe 2. Returns their transfers, in that order."""
        running = self.of(0) + (self.of(1) if both else [])
        self._stop([transfer for transfer in self.transfers if transfer not in running and transfer.received])
        self.connect(running)
        self._await_data([transfer for transfer in running if not transfer.received], running, patience)
        return running

    def stop(self) -> None:
        """Takes the load off the target. A download that broke stays, for `Recovery` to see.

        A stopped download's queued cells would go on loading a slow target for seconds, uncounted. So its circuit ends
        too, and `widen` builds it again on the same path.
        """
        working = [transfer for transfer in self.transfers if not transfer.is_broken]
        loaded = [transfer for transfer in working if transfer.received]
        self._stop(working)
        for transfer in loaded:
            transfer.closing.close()
            transfer.circuit = None
            transfer.due = math.inf

    def check(self, running: Collection[Transfer]) -> None:
        """Raises TransferFailure once a running probe has lost over half of its downloads. It can do without fewer."""
        for probe in self._route.probes:
            transfers = [transfer for transfer in self.of(probe) if transfer in running]
            if 2 * len(broken := [transfer for transfer in transfers if transfer.is_broken]) > len(transfers):
                raise self.diagnosed(broken[0])

    def diagnosed(self, transfer: Transfer) -> TransferFailure:
        """Why its download broke off."""
        circuit, failure = transfer.circuit, transfer.download and transfer.download.failure
        assert circuit and failure
        if failure.is_judged:
            return TransferFailure(transfer, failure)
        reason = transfer.client.closing_reason(circuit, _REASON_SECONDS)
        if failure.cause == "connect" and circuit.stream_end == "MISC":
            # An exit refuses streams from a relay that its own consensus does not list yet (connection_edge.c).
            failure = ProbeFailure("unknown-to-exit", circuit.stream_end, is_judged=True)
        elif failure.cause == "connect" and circuit.stream_end:
            failure = ProbeFailure("exit-refused", circuit.stream_end, circuit.path[-1])
        elif reason in _QUEUE_FULL:
            failure = ProbeFailure("queue-full", reason, is_judged=True)
        else:
            failure.hop = transfer.client.hop_that_ended(circuit)
        return TransferFailure(transfer, failure)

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

    def _new_lanes(self, width: int) -> list[Transfer]:
        for probe in self._route.probes:
            while len(transfers := self.of(probe)) < width:
                helper = self._helper_for(probe, Counter(transfer.helper.fingerprint for transfer in transfers))
                path = self._route.path(helper)
                client = self._client_for(probe, path[0], Counter(transfer.client for transfer in transfers))
                self.transfers.append(Transfer(probe, helper, path, client))
        for transfer in self.transfers:
            if transfer.due == math.inf:
                now = time.monotonic()
                transfer.due = now + self._resources.pacer.delay(transfer.path[0], self._route.params, now)
        return [transfer for transfer in self.transfers if not self._is_built(transfer)]

    def _client_for(self, probe: int, first_hop: str, carried: Counter[TorClient]) -> TorClient:
        clients = list(self._resources.tors.clients)
        places = range(probe, min(allowed_connections(self._route.params), len(clients)), 2)
        # Each target starts with a client of its own, which spreads the load and finds its connection open.
        turn = int(self._route.target.fingerprint[-8:], 16) % len(places)
        place = min([*places[turn:], *places[:turn]], key=lambda place: carried[clients[place]])
        if not self._resources.settings.two_hops:
            # The first client connects to the authorities anyway, for the directory.
            wanted = 0 if self._route.is_an_authority(first_hop) else place
            place = self._resources.owners.claim(first_hop, wanted, time.monotonic())
        client: TorClient = self._resources.tors.clients[place]
        self.clients.add(client)
        return client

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
                self._route.top_up(is_desperate=True)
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
                transfer.circuit = transfer.closing.enter_context(transfer.client.circuit(transfer.path))
            return transfer.circuit is not None and transfer.client.is_built(transfer.circuit, 0)
        except ProbeFailure as failure:
            raise self._build_failure(transfer, failure) from None

    def _build_failure(self, transfer: Transfer, failure: ProbeFailure) -> TransferFailure:
        if failure.hop == transfer.path[0] and failure.detail in NO_CONNECTION:
            self._route.note_unreachable(failure.hop)
        # A target that other helpers reach is not to blame when one helper cannot.
        if failure.hop == self._route.target.fingerprint and self.reaches_target and not failure.is_judged:
            failure.hop = transfer.path[0]
        return TransferFailure(transfer, failure)

    def _await_data(self, transfers: Sequence[Transfer], running: Sequence[Transfer], patience: float) -> None:
        """Half of them is enough, since on a full relay some circuits starve."""
        timeout = min(self._resources.config.connect_timeout, patience)
        deadline = time.monotonic() + timeout
        while 2 * len(silent := [transfer for transfer in transfers if not transfer.received]) > len(transfers):
            if time.monotonic() > deadline:
                late = min(silent, key=lambda transfer: transfer.is_broken)
                # On a full target we wait less long than a sound helper may need.
                hop = "" if timeout < self._resources.config.connect_timeout else late.path[-1]
                failure = ProbeFailure("connect-timeout", f"no data in {timeout:.3g} s", hop, is_judged=not hop)
                raise TransferFailure(late, failure)
            self._pause(_TICK)
            self.check(running)

    def _stop(self, transfers: Sequence[Transfer]) -> None:
        for transfer in transfers:
            if transfer.download:
                transfer.download.stop()
                transfer.download = None


class Recovery:
    """`absorb` is called for each failure that can be blamed.

    It returns if a helper is at fault, and raises otherwise.
    """

    def __init__(self, route: Route, circuit_set: CircuitSet, absorb: Callable[[ProbeFailure], None]) -> None:
        self._route, self._circuit_set, self._absorb = route, circuit_set, absorb
        self._failures = 0

    def recover(self, broken: TransferFailure, width: int) -> None:
        """Raises ProbeFailure if the measurement cannot go on."""
        self._circuit_set.stop()
        self._failures += 1
        if self._failures > _TOLERATED_FAILURES + width // 2:
            raise broken.failure from None
        self._replace(broken)
        self.mend()

    def mend(self) -> None:
        """Drops the downloads that the probes went on without, and any helper at fault. The measurement stands."""
        while broken := next((transfer for transfer in self._circuit_set.transfers if transfer.is_broken), None):
            self._circuit_set.stop()
            try:
                self._replace(self._circuit_set.diagnosed(broken), is_one_of_few=True)
            except ProbeFailure:
                self._circuit_set.drop([broken])

    def _replace(self, broken: TransferFailure, is_one_of_few: bool = False) -> None:
        transfer, failure = broken.transfer, broken.failure
        # A full target loses packets, so some streams time out before they open.
        is_starved = failure.cause == "connect" and transfer.circuit and transfer.client.is_open(transfer.circuit)
        if self._is_chance(failure) or (is_starved and is_one_of_few):
            self._circuit_set.drop([transfer])
            return
        is_undescribed_helper = failure.cause == "no-descriptor" and failure.hop != self._route.target.fingerprint
        if is_at_fault := failure.cause != "unknown-to-exit" and not is_undescribed_helper:
            self._absorb(failure)
        helper = failure.hop or transfer.helper.fingerprint
        self._route.dismiss(helper, failed=is_at_fault or is_undescribed_helper)
        self._circuit_set.drop(self._circuit_set.through(helper))

    def _is_chance(self, failure: ProbeFailure) -> bool:
        """Whether the same circuit is worth building again."""
        # A first hop can take a new circuit on an idle connection for an old one, and end it (tor's circuituse.c).
        if (failure.cause, failure.detail) == ("circuit", "DESTROYED FINISHED"):
            return True
        if failure.is_judged and failure.cause in ("queue-full", "connect-timeout"):
            return True
        if failure.detail in NO_CONNECTION:
            return False
        # A busy target refuses or delays one of many circuits now and then.
        is_alone = failure.cause == "circuit" or (
            failure.cause == "circuit-timeout" and self._circuit_set.reaches_target
        )
        return is_alone and failure.hop == self._route.target.fingerprint
