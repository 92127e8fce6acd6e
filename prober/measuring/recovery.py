"""Gets over a circuit that failed: builds it again, or replaces its helper."""

from collections.abc import Callable

from prober.failures import ProbeFailure
from prober.measuring.circuits import NO_CONNECTION, CircuitSet, TransferFailure
from prober.paths.route import Route

# More failed circuits than this, and one in four besides, point at the target.
_TOLERATED_FAILURES = 2


class Recovery:
    """`absorb` hears of each failure of a circuit. It returns if the helper is to blame, and raises otherwise."""

    def __init__(self, route: Route, circuit_set: CircuitSet, absorb: Callable[[ProbeFailure], None]) -> None:
        self._route, self._circuit_set, self._absorb = route, circuit_set, absorb
        self._failures = 0

    def recover(self, broken: TransferFailure, width: int) -> None:
        """Raises ProbeFailure if the measurement cannot go on."""
        transfer, failure = broken.transfer, broken.failure
        self._failures += 1
        if self._failures > _TOLERATED_FAILURES + width // 2:
            raise failure from None
        if self._is_chance(failure):
            self._circuit_set.drop([transfer])
        else:
            self._absorb(failure)
            self._route.dismiss(transfer.helper, failed=True, at_fault=failure.hop)
            self._circuit_set.drop(self._circuit_set.through(transfer.helper))

    def _is_chance(self, failure: ProbeFailure) -> bool:
        """Whether the same circuit is worth building again."""
        # A first hop can take a new circuit on an idle connection for an old one, and end it (tor's circuituse.c).
        if (failure.cause, failure.detail) == ("circuit", "DESTROYED FINISHED"):
            return True
        if failure.detail in NO_CONNECTION:
            return False
        # A busy target refuses or delays one of many circuits now and then.
        is_alone = failure.cause == "circuit" or (
            failure.cause == "circuit-timeout" and self._circuit_set.reaches_target
        )
        return is_alone and failure.hop == self._route.target.fingerprint
