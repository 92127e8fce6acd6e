"""Waits until a chutney network that has just been started can be measured."""

import contextlib
import logging
import math
import time
from collections.abc import Iterable, Mapping

from estimator.dirspec.consensus import Consensus, read_consensus
from estimator.errors import DiProberError, InputError
from estimator.files.values import parse_duration
from estimator.progress import format_span
from prober.local.control import ControlError, NodeControl
from prober.settings.chutney import ChutneyNetwork, Node

logger = logging.getLogger(__name__)

# `chutney start` may still be starting nodes for so long.
STARTING_SECONDS = 15.0
# A relay gets this long for its self-test, and then two votes.
SELF_TEST_SECONDS, _LONGEST_WAIT = 120.0, 600.0
# On loopback, a self-test that can pass does so within seconds of the first consensus.
_STUCK_SECONDS = 45.0
_POLL_SECONDS, _REPEAT_SECONDS, _MOST_NAMED = 1.0, 60.0, 12


def await_relays(network: ChutneyNetwork) -> None:
    """Returns once every relay that may yet come is in the consensus, and warns of the others."""
    started, said, said_at = time.monotonic(), "", -math.inf
    relays, waived_at = [node for node in network.nodes if node.is_relay], dict[Node, float]()
    while True:
        waited = time.monotonic() - started
        uptimes = {node: uptime for node in relays if (uptime := _uptime(node, waited)) is not None}
        if waited > STARTING_SECONDS and not any(node.votes for node in uptimes):
            raise InputError(f"No authority of the network in {network.folder} is running. Start it with chutney.")
        consensus = _newest_consensus(node for node in uptimes if node.votes)
        interval = _voting_interval(network, consensus)
        listed = _listed(consensus)
        missing = [node for node in relays if node.fingerprint not in listed]
        late = (node for node in missing if uptimes.get(node, 0) > _STUCK_SECONDS and node not in waived_at)
        if consensus and (stuck := list(filter(_waives_its_self_test, late))):
            logger.warning(
                "%s cannot pass their self-test, so AssumeReachable is set until they restart", _names(stuck)
            )
            waived_at |= {node: uptimes[node] for node in stuck}
        patience = min(SELF_TEST_SECONDS + 2 * interval, _LONGEST_WAIT)
        coming = {node for node, uptime in uptimes.items() if uptime - waived_at.get(node, 0) < patience}
        coming |= {node for node in relays if node not in uptimes and waited <= STARTING_SECONDS}
        if not consensus and not coming:
            raise DiProberError(f"The authorities in {network.folder} have no consensus. Their notice.log says why.")
        if consensus is None or coming.intersection(missing):
            what = f"{_names(missing)} to reach the consensus" if consensus else "the authorities' first consensus"
            outlook = f" The next vote is in {format_span(interval - time.time() % interval)}."
        elif waited < patience and (behind := [node for node in uptimes if _refuses_some(node, listed)]):
            what, outlook = "the exits to fetch that consensus", f" Still without it: {_names(behind)}."
        else:
            _warn_of_those_left_out(missing, uptimes)
            return
        if what != said or time.monotonic() - said_at > _REPEAT_SECONDS:
            logger.info("Waiting for %s.%s", what, outlook)
            said, said_at = what, time.monotonic()
        time.sleep(_POLL_SECONDS)


def _uptime(node: Node, otherwise: float) -> float | None:
    """None if the node is not running. One without a control port is taken to have started when we did."""
    with contextlib.closing(NodeControl(node.control)) as control, contextlib.suppress(ControlError, ValueError):
        return float(control.info("uptime")) if node.control else otherwise
    return None


def _waives_its_self_test(node: Node) -> bool:
    """With only three authorities listed, tor 0.4.9 finds no path for that test, and so never publishes."""
    with contextlib.closing(NodeControl(node.control)) as control, contextlib.suppress(ControlError):
        if node.control and control.info("status/reachability-succeeded/or") == "0":
            return bool(control.command("SETCONF AssumeReachable=1"))
    return False


def _newest_consensus(nodes: Iterable[Node]) -> Consensus | None:
    """Of either flavour. One that has expired is left from an earlier start."""
    found = []
    for path in (path for node in nodes for path in node.folder.glob("cached-*consensus")):
        with contextlib.suppress(InputError):
            found.append(read_consensus(path))
    valid = (consensus for consensus in found if consensus.valid_until > time.time())
    return max(valid, key=lambda consensus: consensus.valid_after, default=None)


def _listed(consensus: Consensus | None) -> set[str]:
    return {status.fingerprint for status in consensus.relays} if consensus else set()


def _refuses_some(node: Node, listed: set[str]) -> bool:
    """An exit refuses streams from a relay that its own consensus does not list."""
    may_exit = node.fingerprint in listed and node.value("ExitRelay", "auto") != "0"
    return may_exit and not listed <= _listed(_newest_consensus([node]))


def _voting_interval(network: ChutneyNetwork, consensus: Consensus | None) -> float:
    """Votes end at multiples of it since midnight. tor's own is 150 s until a test network has a consensus."""
    if consensus:
        return max(consensus.fresh_until - consensus.valid_after, 1)
    stated = (value for node in network.nodes for value in node.values("TestingV3AuthInitialVotingInterval"))
    with contextlib.suppress(InputError):
        return max(parse_duration(next(stated, "")), 1)
    return 150


def _warn_of_those_left_out(missing: list[Node], uptimes: Mapping[Node, float]) -> None:
    if stopped := [node for node in missing if node not in uptimes]:
        logger.warning("Left out, since they are not running: %s. Their notice.log may say why", _names(stopped))
    if unlisted := [node for node in missing if node in uptimes]:
        logger.warning("Left out, since the consensus still lacks them: %s. See their notice.log", _names(unlisted))


def _names(nodes: list[Node]) -> str:
    more = f" and {len(nodes) - _MOST_NAMED} more" if len(nodes) > _MOST_NAMED else ""
    return ", ".join(node.nickname for node in nodes[:_MOST_NAMED]) + more
