"""A measurement in a thread of its own, which always ends in a record unless it is cancelled."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from estimator.log.record import Record
from prober.failures import Cancelled, ProbeFailure
from prober.measuring.probe import Probe
from prober.paths.route import Route
from prober.settings.secrets import with_public_urls

logger = logging.getLogger(__name__)

# Every wait has a deadline of its own, and the longest between two signs of life is tor's 30 s to answer a command.
_STUCK_SECONDS = 60


class Worker(ABC):
    """A subclass makes its `_probe`, and then starts the thread."""

    _probe: Probe

    def __init__(self, routes: Sequence[Route], done: Callable[["Worker"], None]) -> None:
        self.routes, self.name = routes, ", ".join(route.target.fingerprint for route in routes)
        self.outcome: Record | None = None
        self.replaced_helpers: list[Record] = []
        """The failures from which it recovered."""
        self.cancel = threading.Event()
        self._done, self._started = done, time.monotonic()
        self.thread = threading.Thread(target=self._run, name=f"measure-{self.name[:8]}", daemon=True)

    @property
    def is_stuck(self) -> bool:
        return time.monotonic() - self._probe.alive_at > _STUCK_SECONDS

    @abstractmethod
    def failed(self, failure: ProbeFailure) -> Record: ...

    @abstractmethod
    def _measure(self) -> Record: ...

    def _run(self) -> None:
        try:
            self.outcome = self._measure()
        except Cancelled:
            pass
        except Exception as error:
            logger.exception("Measuring %s hit a bug; the scan goes on", self.name)
            self.outcome = self.failed(ProbeFailure("internal", with_public_urls(repr(error)), blame="scanner"))
        finally:
            self._done(self)

    def _cost(self) -> dict[str, Any]:
        return {"received": self._probe.received, "seconds": round(time.monotonic() - self._started, 2)}
