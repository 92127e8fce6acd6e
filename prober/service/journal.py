"""The scanner's log, and all that follows from it: the history, the estimates and the core's memory.

A start reads the whole log, so that `diprober estimate` gives the same estimates and the core makes the same decisions
as if it had never stopped. The log is read again when days have left it, or when the clock has jumped.
"""

import threading
import time
from collections.abc import Callable

from estimator.inputs.loading import load_daily
from estimator.inputs.plausibility import CLOCK_TOLERANCE
from estimator.log.history import History
from estimator.log.measurements import Measurements, from_records
from estimator.log.record import Record
from estimator.log.writer import LogWriter, recent_log_files
from estimator.plugins import estimator_of
from estimator.tracker import Tracker
from prober.core.memory import Memory
from prober.core.settings import Settings
from prober.settings.config import EstimatorConfig


class Journal:
    def __init__(self, log: LogWriter, estimator: EstimatorConfig, settings: Settings) -> None:
        self.log = log
        self.lock = threading.RLock()
        """Another thread must hold this while it reads the history."""
        self._estimator = estimator
        self._settings = settings
        self._epoch = 0
        self._forget()

    def read(self, on_day: Callable[[], None]) -> None:
        """Makes the history, the tracker and the memory anew. It takes a while, so `on_day` is called in between."""
        with self.lock:
            self._forget()
            for day in load_daily(recent_log_files(self.log.folder, time.time())):
                self._take(day, day.records)
                on_day()
            unwritten = self.log.backlog.records()
            self._take(from_records(unwritten), unwritten)

    def next_epoch(self) -> int:
        """Epochs never run backwards, even for a clock that is set back by hours."""
        self._epoch = max(self._epoch + 1, int(time.time()))
        return self._epoch

    def append(self, record: Record) -> None:
        """Logs a record. The core tells the memory, and the tracker gets whole epochs."""
        self.log.append([record])
        with self.lock:
            self.history.add(from_records([record]))

    def _forget(self) -> None:
        self.history = History()
        self.tracker = Tracker(estimator_of(self._estimator.method, self._estimator.load))
        self.memory = Memory(self._settings)
        self._epoch = 0

    def _take(self, measurements: Measurements, records: list[Record]) -> None:
        self.tracker.feed(measurements.pairs)
        self.history.add(measurements)
        for record in records:
            self.memory.hear(record)
        latest = time.time() + CLOCK_TOLERANCE
        epochs = (record.epoch for record in records if record.time < latest and record.type != "spent")
        self._epoch = max(self._epoch, max(epochs, default=0))
