"""Recovers from failed circuits, by building them again or replacing their helpers."""

from collections.abc import Callable

from prober.failures import ProbeFailure
from prober.measuring.circuits import NO_CONNECTION, CircuitSet, TransferFailure
from prober.paths.route import Route

# The target is blamed once more circuits have failed than this number plus a quarter of all.
_TOLERATED_FAILURES = 2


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
