"""The circuits of a measurement's two probes, and a download on each."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from prober.failures import ProbeFailure
from prober.measuring.download import Download
from prober.measuring.equipment import Equipment
from prober.measuring.route import Route
from prober.measuring.throttle import allowed_connections
from prober.settings.config import DestinationConfig
from prober.tor.client import Circuit, TorClient
from prober.tor.directory import Relay

NO_CONNECTION = ("CHANNEL_CLOSED", "CONNECTFAILED")
"""Why tor says that a circuit failed, if it could not connect to the first hop."""
_TICK = 0.02
# Once half of the new circuits are built, the rest get twice that time again, and at least this long.
_LEAST_GRACE = 3.0


@dataclass(eq=False)
class Lane:
    """One circuit of a probe."""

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


class LaneFailure(Exception):
    def __init__(self, lane: Lane, failure: ProbeFailure) -> None:
        super().__init__(failure)
        self.lane, self.failure = lane, failure


class Bundles:
    """The two probes share no helper and no tor client. `pause` sleeps, or raises Cancelled."""

    def __init__(
        self, route: Route, destination: DestinationConfig, equipment: Equipment, pause: Callable[[float], None]
    ) -> None:
        self._route, self._destination, self._equipment, self._pause = route, destination, equipment, pause
        self.clients = set(equipment.tors.clients)
        """All that it may have used, though the pool has replaced them since."""
        self.lanes: list[Lane] = []
        self._downloads: list[Download] = []
        self._is_widening = False

    @property
    def received(self) -> int:
        return sum(download.received for download in self._downloads)

    @property
    def connections(self) -> int:
        """Those on which the downloads leave the target."""
        return len({self._route.hop_before_target(lane.helper) or id(lane.client) for lane in self.lanes})

    @property
    def bucket_rate(self) -> float:
        return self._route.target.bucket_rate

    @property
    def reaches_target(self) -> bool:
        return any(lane.circuit and lane.client.is_open(lane.circuit) for lane in self.lanes)

    def of(self, probe: int) -> list[Lane]:
        return [lane for lane in self.lanes if lane.probe == probe]

    def through(self, helper: Relay) -> list[Lane]:
        return [lane for lane in self.lanes if lane.helper is helper]

    def has_built(self, circuits: tuple[int, int]) -> bool:
        """Whether each probe has so many circuits, and none is still under way."""
        return not self._is_widening and all(len(self.of(probe)) >= count for probe, count in enumerate(circuits))

    def launch(self, width: int) -> list[Lane]:
        """Start on circuits until each probe has so many. The target is not loaded meanwhile."""
        self._stop(self.lanes)
        if self._route.target_is_first:
            self._equipment.tors.want(min(2 * width, allowed_connections(self._route.params)))
        self._is_widening = True
        return self._new_lanes(width)

    def widen(self, width: int) -> None:
        """Launch circuits, and wait until all are built."""
        self._build(self.launch(width))
        self._is_widening = False

    def connect(self, running: Collection[Lane] = ()) -> None:
        """Open a stream on each circuit that has none. Only the `running` ones download at once."""
        silence = self._equipment.config.connect_timeout + self._equipment.config.phase_timeout
        for lane in self.lanes:
            if lane.circuit and not lane.download:
                meter, held = self._equipment.meter, lane not in running
                lane.circuit.stream_end = ""
                lane.download = Download(self._destination, lane.circuit.proxy, meter, silence, held)
                self._downloads.append(lane.download)
            if lane.download and lane in running:
                lane.download.release()

    def start(self, both: bool) -> list[Lane]:
        """Have probe 1 receiving, alone or with probe 2. Returns their lanes, in that order."""
        running = self.of(0) + (self.of(1) if both else [])
        self._stop([lane for lane in self.lanes if lane not in running and lane.received])
        self.connect(running)
        self._await_data([lane for lane in running if not lane.received])
        return running

    def check(self) -> None:
        """Raises LaneFailure if a download has broken off."""
        for lane in self.lanes:
            if lane.circuit and lane.download and (failure := lane.download.failure) and not self._is_spare(lane):
                if failure.cause == "connect" and lane.circuit.stream_end:
                    failure = ProbeFailure("exit-refused", lane.circuit.stream_end, lane.circuit.path[-1])
                else:
                    failure.hop = lane.client.hop_that_ended(lane.circuit)
                raise LaneFailure(lane, failure)

    def drop(self, lanes: Sequence[Lane]) -> None:
        self._stop(lanes)
        for lane in lanes:
            lane.closing.close()
            self.lanes.remove(lane)

    def close(self) -> None:
        """Leaves no circuit and no thread."""
        self.drop(list(self.lanes))
        deadline = time.monotonic() + 2
        for download in self._downloads:
            download.join(max(deadline - time.monotonic(), 0))

    def _is_spare(self, failed: Lane) -> bool:
        """A full target loses packets, so some streams time out before they open. A probe can do without a few."""
        probe, circuit = self.of(failed.probe), failed.circuit
        unopened = [lane for lane in probe if lane.download and lane.download.failure and not lane.download.answered]
        is_refused = circuit is None or circuit.stream_end or not failed.client.is_open(circuit)
        return not is_refused and failed in unopened and 2 * len(unopened) <= len(probe)

    def _new_lanes(self, width: int) -> list[Lane]:
        for probe in self._route.probes:
            while len(lanes := self.of(probe)) < width:
                helper = self._helper_for(probe, Counter(lane.helper.fingerprint for lane in lanes))
                client = self._client_for(probe, Counter(lane.client for lane in lanes))
                first_hop, now = self._route.path(helper)[0], time.monotonic()
                due = now + self._equipment.pacer.delay(first_hop, self._route.params, now)
                self.lanes.append(Lane(probe, helper, client, due))
        return [lane for lane in self.lanes if not self._is_built(lane)]

    def _client_for(self, probe: int, carried: Counter[TorClient]) -> TorClient:
        clients = self._equipment.tors.clients[probe : allowed_connections(self._route.params) : 2]
        self.clients.update(clients)
        # Each target starts with a client of its own, which spreads the load and finds its connection open.
        turn = int(self._route.target.fingerprint[-8:], 16) % len(clients)
        return min([*clients[turn:], *clients[:turn]], key=carried.__getitem__)

    def _helper_for(self, probe: int, carried: Counter[str]) -> Relay:
        if helper := self._route.helper_for(probe, carried):
            return helper
        deadline, is_hopeless = time.monotonic() + self._equipment.config.build_timeout, False
        with self._route.stranded():
            while not (helper := self._route.helper_for(probe, carried)):
                if is_hopeless:
                    raise ProbeFailure("no-helper", "none was free to replace one that failed")
                self._pause(_TICK)
                is_hopeless = time.monotonic() > deadline or not self._route.others_will_end
                self._route.top_up(self._route.need.width)
        return helper

    def _build(self, lanes: Sequence[Lane]) -> None:
        allowed, waiting = self._equipment.config.build_timeout, list(lanes)
        started = max([time.monotonic(), *(lane.due for lane in lanes)])
        while waiting := [lane for lane in waiting if not self._is_built(lane)]:
            elapsed = time.monotonic() - started
            if 2 * len(waiting) <= len(lanes) and len(waiting) + 1 < len(lanes):
                allowed = min(allowed, elapsed + max(2 * elapsed, _LEAST_GRACE))
            if elapsed > allowed and (late := waiting[0]).circuit:
                detail, hop = f"not built in {allowed:.3g} s", late.client.unreached_hop(late.circuit)
                raise self._build_failure(late, ProbeFailure("circuit-timeout", detail, hop))
            self._pause(_TICK)

    def _is_built(self, lane: Lane) -> bool:
        """Launches the circuit when it is due."""
        try:
            if lane.circuit is None and time.monotonic() >= lane.due:
                lane.circuit = lane.closing.enter_context(lane.client.circuit(self._route.path(lane.helper)))
            return lane.circuit is not None and lane.client.is_built(lane.circuit, 0)
        except ProbeFailure as failure:
            raise self._build_failure(lane, failure) from None

    def _build_failure(self, lane: Lane, failure: ProbeFailure) -> LaneFailure:
        if failure.hop == self._route.path(lane.helper)[0] and failure.detail in NO_CONNECTION:
            self._route.note_unreachable(failure.hop)
        # A target that other helpers reach is not to blame when one helper cannot.
        if self._route.target_exits and self.reaches_target:
            failure.hop = lane.helper.fingerprint
        return LaneFailure(lane, failure)

    def _await_data(self, lanes: Sequence[Lane]) -> None:
        """Half of them is enough, since on a full relay some circuits starve."""
        timeout = self._equipment.config.connect_timeout
        deadline = time.monotonic() + timeout
        while 2 * len(silent := [lane for lane in lanes if not lane.received]) > len(lanes):
            if time.monotonic() > deadline:
                exit_hop = self._route.path(silent[0].helper)[-1]
                raise LaneFailure(silent[0], ProbeFailure("connect-timeout", f"no data in {timeout:g} s", exit_hop))
            self._pause(_TICK)
            self.check()

    def _stop(self, lanes: Sequence[Lane]) -> None:
        for lane in lanes:
            if lane.download:
                lane.download.stop()
                lane.download = None
