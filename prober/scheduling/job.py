"""One relay's turn in an epoch, and whether an outcome earns it another attempt."""

from dataclasses import dataclass, field

from estimator.log.record import Record
from prober.tor.directory import Relay

_FREE_RETRIES = 5


@dataclass(eq=False)
class Job:
    target: Relay
    attempts_left: int
    free_retries: int = _FREE_RETRIES
    """Failures on our own side do not use up the relay's attempts."""
    tried_helpers: set[str] = field(default_factory=set)
    as_entry: bool = False
    is_covert: bool = False
    may_be_short: bool = False
    had_company: bool = False
    """Other measurements ran beside its last attempt."""

    def goes_on_after(self, record: Record, is_unreachable: bool) -> bool:
        if record.type == "failure":
            self._learn_from_failure(record, is_unreachable)
        elif record.limit in ("link", "destination") and self.had_company:
            self.attempts_left -= 1  # It now books more of the link.
        else:
            return False
        return self.attempts_left > 0

    def _learn_from_failure(self, record: Record, is_unreachable: bool) -> None:
        if record.blame in ("scanner", "destination") and self.free_retries:
            self.free_retries -= 1
        else:
            self.attempts_left -= 1
            self.tried_helpers.update([record.hop] if record.blame == "helper" else record.helpers)
        if record.blame == "target" and is_unreachable:
            self.attempts_left = min(self.attempts_left, 1)  # Each further attempt would wait a minute.
        self.is_covert = False
        # An exit that cannot reach the destination can still be measured as the first hop.
        self.as_entry |= record.blame == "target" and not record.cause.startswith("circuit")
