"""The private network's machines: their addresses, their links, and the wires between them."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence

from estimator.errors import NotAllowedError
from sim.testnet.conditions import Conditions
from sim.testnet.links import namespace, wiring
from sim.testnet.links.delay_line import Counts, DelayLine
from sim.testnet.links.namespace import Site
from sim.testnet.plan import Node, draw_round_trips

logger = logging.getLogger(__name__)

SCANNER, DESTINATION, WEB = "scanner", "destination", "web"
_NEED_WIRES = Conditions.DELAY | Conditions.WINDOWS | Conditions.FAVOURITISM | Conditions.LOSS | Conditions.FIREWALLS
_NEED_A_NAMESPACE = _NEED_WIRES | Conditions.SHARED_LINK | Conditions.SHARED_ADDRESS | Conditions.BURSTY_USERS
_TOLERABLE_TROUBLE = 0.05
_LOSS = 0.001


class Machines:
    """All stand on one loopback, unless a condition must know which two of them a packet is between."""

    def __init__(self, nodes: Sequence[Node], clients: Sequence[str], seed: int, conditions: Conditions) -> None:
        if (needy := conditions & _NEED_A_NAMESPACE) and not namespace.is_isolated():
            raise NotAllowedError(
                f"There is no network namespace here, which these conditions need: {needy}. They take Linux, iproute2 "
                "(`diprober setup`), DIPROBER_NO_NAMESPACE unset, and root or user namespaces (on Ubuntu, `sysctl "
                "kernel.apparmor_restrict_unprivileged_userns=0`). Or use --conditions ideal."
            )
        self._nodes, self._wired, self._seed = nodes, bool(conditions & _NEED_WIRES), seed
        self._loss = _LOSS * (Conditions.LOSS in conditions)
        self.delay_line: DelayLine | None = None
        names = list(dict.fromkeys([SCANNER, DESTINATION, WEB, *(node.machine for node in nodes), *clients]))
        self._round_trips = draw_round_trips([name not in (DESTINATION, WEB) for name in names], seed, conditions)
        self.sites = {name: Site("127.0.0.1") for name in names}
        if self._wired:
            wiring.check_tun()
            self.sites = {name: Site(wiring.wired_address(number)) for number, name in enumerate(names)}
        elif namespace.is_isolated():
            for number, node in enumerate(nodes, 1):
                self.sites[node.machine] = Site(f"127.0.1.{number}")

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        links: Counter[str] = Counter()
        for node in self._nodes:
            links[node.machine] += round(node.link_rate or 0)
        if not self._wired:
            if namespace.is_isolated():
                namespace.shape({self.sites[name].address: rate for name, rate in (+links).items()})
            yield
            return
        cheats = {node.machine for node in self._nodes if node.favours_scanner}
        with wiring.wired(list(self.sites.values()), self._round_trips, self._loss, self._seed) as self.delay_line:
            for name, rate in (+links).items():
                favoured = self.sites[SCANNER].address if name in cheats else None
                with self.sites[name].entered():
                    namespace.shape({self.sites[name].address: rate}, wiring.DEVICE, favoured)
            yield
            _warn_if_overworked(self.delay_line.counts())


def _warn_if_overworked(counts: Counts) -> None:
    if counts.troubled_share > _TOLERABLE_TROUBLE:
        logger.warning(
            "%.0f%% of the packets were late or lost, so this machine's CPU may have limited the network. "
            "Stop other work, or use fewer --relays",
            100 * counts.troubled_share,
        )
