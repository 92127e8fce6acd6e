"""The scanner's loop: scan an epoch, estimate, publish the bandwidth file, tidy the disk, and pause for the next."""

import contextlib
import itertools
import logging
import math
import random
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from estimator.errors import DiProberError, InputError
from estimator.files.times import format_time
from estimator.files.values import format_rate
from estimator.files.writing import locked
from estimator.inputs.plausibility import CLOCK_TOLERANCE
from estimator.interface import InferredLoad
from estimator.log.history import History
from estimator.log.measurements import from_records
from estimator.log.record import Record
from estimator.log.writer import Backlog, LogWriter
from estimator.progress import Progress
from estimator.tracker import Estimates
from estimator.v3bw.eligibility import eligibility_of
from estimator.v3bw.publishing import LATEST, StaleDataError, publish, remove_expired
from estimator.v3bw.writer import bandwidth_file
from prober.failures import Cancelled
from prober.live.driver import Driver
from prober.live.pausing import ProbingLock
from prober.live.resources import Resources
from prober.live.routes import Bookings
from prober.local.watching import LocalRelays
from prober.service.deployment import deployment_of, file_options
from prober.service.health import Deployment, Health, health_of, published_file
from prober.service.journal import Journal
from prober.service.watchdog import Watchdog
from prober.settings.config import Config
from prober.settings.resolving import settings_of
from prober.tor.client_pool import ClientPool
from prober.tor.traffic_reports import PublishedTraffic

logger = logging.getLogger(__name__)

# A scan of a set number of epochs should end, so it gives up when it has recorded nothing for this long.
_GIVE_UP_SECONDS = 120
_MOST_STRETCH = 0.25
NO_DESTINATION = "There is no destination. Add [[destinations]] with a url, or pass --destination URL."


class Service:
    """Use it in a with block. `on_record` hears of each record once it is in the log.

    Once `is_to_end` says so, `run` lets the running measurements finish, and returns.
    Records that a full disk refuses are an error at the end, unless they wait in the caller's `backlog`.
    """

    def __init__(
        self,
        config: Config,
        on_record: Callable[[Record], None] = lambda record: None,
        is_to_end: Callable[[], bool] = lambda: False,
        backlog: Backlog | None = None,
    ) -> None:
        if not config.destinations:
            raise InputError(NO_DESTINATION)
        self.config = config
        self.cancel = threading.Event()
        self.tors = ClientPool(config, self.cancel)
        self.unpublished = ""
        """Why the last bandwidth file was not written, if it was not."""
        self.published_at = 0.0
        self.estimates = Estimates([], np.empty(0))
        self._settings = settings_of(config)
        self._on_record = on_record
        self._is_to_end = is_to_end
        self._backlog = backlog
        self._publishing_fault = ""
        self._has_deleted_days = False
        self._published_traffic = PublishedTraffic()
        self._watchdog = Watchdog()
        self._started = time.time()
        self._clock_offset = time.time() - time.monotonic()
        self._stack = contextlib.ExitStack()

    @property
    def history(self) -> History:
        return self._journal.history

    def __enter__(self) -> Self:
        paths = self.config.paths
        self._watchdog.feed()
        with contextlib.ExitStack() as stack:
            folders = dict.fromkeys([paths.log_folder.resolve(), paths.home.resolve()])
            self._leave_note, *_ = [stack.enter_context(locked(folder)) for folder in folders]
            self.log = LogWriter(paths.log_folder, backlog=self._backlog)
            stack.callback(self.log.close if self._backlog is None else lambda: self.log.append([]))
            self._journal = Journal(self.log, self.config.estimator, self._settings)
            self._journal.read(self._watchdog.feed)
            # On a full disk, tor can start only once there is room.
            self._delete_expired(deployment_of(self.config, self.history))
            self.log.append([])
            self._note_faults()
            if self.history.last_attempt:
                logger.info("Resuming with %d relays from %s", len(self.history.last_attempt), self.log.folder)
            bookings, turn = Bookings(), ProbingLock(paths)
            self.local = stack.enter_context(
                LocalRelays(
                    self.config.scanner.relay_controls,
                    lambda relay: relay in bookings.busy() or turn.is_asked_for(),
                    self.config.scanner.oniontrace_logs,
                )
            )
            stack.callback(self.tors.close)
            with Progress("Waiting for tor's directory", is_event=True):
                self.tors.start()
            resources = Resources.of(self.config, self._settings, self.tors)
            self.scanner = Driver(
                resources, self._journal.memory, paths, bookings, self.cancel, self.reported_traffic, self._goes_on
            )
            self._estimate()
            if self.config.estimator.reports:
                self.local.await_figures()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def run(self, epochs: int | None = None, on_published: Callable[[], None] = lambda: None) -> None:
        """Without `epochs`, for ever, at one epoch a period. With it, each epoch is one whole pass."""
        last_published, measured = -math.inf, 0
        for number in range(1, epochs + 1) if epochs else itertools.count(1):
            consensus = self.scanner.network.consensus
            interval, started = max(consensus.fresh_until - consensus.valid_after, 10), time.monotonic()
            period = self.config.scanner.period or interval
            # A pass under a budget takes days, so the order and the file are renewed with each consensus.
            seconds = interval if math.isfinite(self.config.scanner.budget_rate) else period
            records = self.scan_epoch() if epochs else self.scan_epoch(seconds, period)
            pairs = len({record.fingerprint for record in records if record.is_success})
            measured += pairs
            if records or epochs:
                failures = sum(record.type == "failure" for record in records)
                logger.info("Epoch %d: %d relays measured, %d failures", number, pairs, failures)
            self._tidy()  # This may be what makes room for the file.
            # A service that was restarted within its period may have a file to catch up on.
            has_news = pairs or (number == 1 and not epochs and self.history.last_success)
            is_time = number == epochs or time.monotonic() - last_published >= self.config.publish.interval
            if (has_news and is_time) or self._has_misdated_file():
                if self._publish_or_warn():
                    on_published()
                last_published = time.monotonic()
            if not epochs and not self.scanner.core.is_behind:
                self._pause(started, period, interval)
            if self._is_to_end():
                return
        if not measured:
            raise DiProberError(
                f"No relay could be measured. `diprober status --log {self.log.folder}` has the causes."
            )

    def _pause(self, started: float, period: float, interval: float) -> None:
        """Until a relay is due, or a consensus may have brought a new one."""
        due_in = self.scanner.seconds_until_due(period)
        # A random stretch, so that a small network's relays cannot count on the hour either.
        stretch = random.SystemRandom().uniform(0, _MOST_STRETCH) * min(period, interval)
        resuming = max(time.monotonic() + min(due_in, interval), started + min(period, interval)) + stretch
        while time.monotonic() < resuming and self._goes_on():
            if self.cancel.wait(0.2):
                raise Cancelled
            self.tors.network()

    def _goes_on(self) -> bool:
        self._watchdog.feed()
        return not self._is_to_end() and not self._has_clock_jumped()

    def _has_clock_jumped(self) -> bool:
        return abs(time.time() - time.monotonic() - self._clock_offset) > CLOCK_TOLERANCE

    def _has_misdated_file(self) -> bool:
        return self.published_at > time.time() + CLOCK_TOLERANCE and bool(self.history.last_success)

    def _follow_the_clock(self) -> None:
        """After a jump it knows what a restart would, which is nothing of what was logged ahead of the clock."""
        if self._has_clock_jumped():
            logger.warning("The clock has jumped to %s. Check that this is right", format_time(time.time()))
            self._clock_offset = time.time() - time.monotonic()
            self._read_log_again()

    def scan_epoch(self, seconds: float = math.inf, period: float = 0.0) -> list[Record]:
        self._follow_the_clock()
        records: list[Record] = []
        tried, started = set[str](), time.monotonic()
        progress: Progress

        def emit(record: Record) -> None:
            if record.type == "spent":
                self._log(record)
                return
            if self._has_clock_jumped():  # The epoch's number would misplace it in the log for good.
                record.epoch = int(record.time)
            if record.is_success:
                record.relayed = self.reported_traffic(record.fingerprint)
                record.counted = record.relayed is not None and self.local.traffic(record.fingerprint) is not None
                record.cpu_load = self.local.cpu_load(record.fingerprint)
            self._log(record)
            records.append(record)
            tried.add(record.fingerprint)
            progress.done = max(len(tried), progress.total * (time.monotonic() - started) / seconds if seconds else 0)
            self._on_record(record)

        with Progress("Measuring", len(self.scanner.targets())) as progress:
            patience = _GIVE_UP_SECONDS if math.isinf(seconds) else math.inf
            self.scanner.scan(self._journal.next_epoch(), self.estimates, emit, seconds, patience, period)
        self._journal.tracker.feed(from_records(records).pairs)
        self._estimate()
        self._follow_the_clock()
        return records

    def reported_traffic(self, fingerprint: str) -> float | None:
        """From the relay's control port if we have that, and else from its extra-info descriptor."""
        if not self.config.estimator.reports:
            return None
        if (counted := self.local.traffic(fingerprint)) is not None:
            return counted
        relay = self.scanner.network.relays.get(fingerprint)
        return self._published_traffic.of(relay, self.tors.clients[0]) if relay else None

    def _estimate(self) -> None:
        was_contradicted = _is_contradicted(self.estimates.load)
        self.estimates = self._journal.tracker.estimates()
        load = self.estimates.load
        if load and _is_contradicted(load) and not was_contradicted:
            logger.warning(
                "The settings put the clients' traffic at %s, but the measurements suggest %s. "
                "Correct estimator.traffic or --traffic, which counts each path once, or leave it out",
                format_rate(load.traffic),
                format_rate(load.contradicting_traffic),
            )

    def bandwidth_file(self) -> str:
        self.scanner.exclusions.applied(self.tors.network())
        found = self._deployment()
        headers = {"generator_started": format_time(self._started), "tor_version": self.tors.version}
        options = replace(found.options, headers={**found.options.headers, **headers})
        return bandwidth_file(
            self.estimates.as_dict(), self.history, time.time(), options, found.current, self.estimates.bounded()
        )

    def health(self) -> Health:
        """As `status` would give it. Any thread may ask."""
        paths = self.config.paths
        deployment = replace(self._deployment(), file=published_file(paths.bandwidth_folder / LATEST))
        with self._journal.lock:
            return health_of(self.history, time.time(), deployment, paths.log_folder)

    def _deployment(self) -> Deployment:
        options = file_options(self.config, self.scanner.exclusions.intervals, self.scanner.newcomers())
        return Deployment(options, self.config, current=self._listed())

    def _listed(self) -> dict[str, Record]:
        relays = self.tors.network().measurable(self.config.scanner.helpers)
        return {fingerprint: relay.record(time=0) for fingerprint, relay in relays.items()}

    def _publish_or_warn(self) -> bool:
        try:
            publish(
                self.bandwidth_file(),
                self.config.paths.bandwidth_folder,
                time.time(),
                self.config.publish.file_name,
            )
        except StaleDataError as error:
            logger.warning("%s", error)
            self.unpublished = str(error)
            return False
        except DiProberError as error:
            logger.error("%s", error)
            self.unpublished = str(error)
            self._publishing_fault = f"the bandwidth file cannot be written ({str(error).partition('. ')[0]})"
        else:
            self.published_at, self._publishing_fault, self.unpublished = time.time(), "", ""
        self._note_faults()
        return not self._publishing_fault

    def _log(self, record: Record) -> None:
        earlier_fault = self.log.fault
        self._journal.append(record)
        if self.log.fault != earlier_fault:
            self._note_faults()

    def _note_faults(self) -> None:
        """For `status`, which could not learn from the log that it cannot be written."""
        log = self.log.fault and f"the log cannot be written ({self.log.fault})"
        self._leave_note(", and ".join(filter(None, (log, self._publishing_fault))))

    def _read_log_again(self) -> None:
        self._journal.read(self._watchdog.feed)
        self.scanner.core.memory = self._journal.memory
        self._estimate()

    def _tidy(self) -> None:
        """What leaves the log leaves the scanner's memory too."""
        self._delete_expired(self._deployment())
        try:
            if self._has_deleted_days:
                self._has_deleted_days = False
                self._read_log_again()
        except (OSError, DiProberError) as error:
            logger.error("The log could not be read again: %s", error)

    def _delete_expired(self, deployment: Deployment) -> None:
        """The log is kept for longer than `keep_logs` if a vote rests on it until the relay's next visit."""
        paths, publishing, now = self.config.paths, self.config.publish, time.time()
        remove_expired(paths.bandwidth_folder, now, publishing.keep, publishing.file_name)
        voted = eligibility_of(self.history, now, deployment.options, deployment.current).eligible
        needed = [self.history.last_success[r] for r in voted if not self.history.has_failed_since_its_pair(r)]
        try:
            self._has_deleted_days |= self.log.tidy(now, max(paths.keep_logs, now - min(needed, default=now)))
        except OSError as error:
            logger.error("Old logs could not be deleted: %s", error)


def _is_contradicted(load: InferredLoad | None) -> bool:
    return load is not None and not math.isnan(load.contradicting_traffic)
