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
    falls_back: bool = False
    """It takes its second position."""
    may_try_both: bool = False
    """If its probes do not fill it in one position, it is tried in the other."""
    has_tried_both: bool = False
    is_covert: bool = False
    may_be_short: bool = False
    had_company: bool = False
    """Other measurements ran beside its last attempt."""
    has_faster_destination: bool = False
    """Another destination could carry more than that of its last attempt."""

    def gets_its_attempt_back(self) -> bool:
        """After a failure that proved to be the destination's. Returns whether the job had ended."""
        had_ended = self.attempts_left <= 0
        self.attempts_left = max(self.attempts_left, 0) + 1
        self.tried_helpers.clear()
        return had_ended

    def goes_on_after(self, record: Record, is_unreachable: bool) -> bool:
        if record.type == "failure":
            self._learn_from_failure(record, is_unreachable)
        elif record.limit in ("link", "destination") and self.had_company:
            self.attempts_left -= 1  # It now books more of the link.
        elif record.limit == "destination" and self.has_faster_destination:
            self.attempts_left -= 1
        elif record.limit == "paths" and self.may_try_both and not self.has_tried_both and not self.is_covert:
            self.attempts_left, self.falls_back, self.has_tried_both = self.attempts_left - 1, not self.falls_back, True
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
            self.attempts_left = min(self.attempts_left, 1)  # A further attempt as the first hop would wait a minute.
        self.falls_back ^= record.blame in ("target", "unknown") and not self.is_covert
        self.is_covert = False
