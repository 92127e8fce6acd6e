"""The scanner's loop: scan, log, estimate, publish."""

import contextlib
import itertools
import logging
import math
import random
import threading
import time
from collections.abc import Callable
from typing import Self

from estimator.errors import DiProberError, InputError
from estimator.interface import InferredLoad
from estimator.loading.inputs import load_measurements
from estimator.log.history import RECENT_DAYS, History
from estimator.log.measurements import Measurements, from_records
from estimator.log.record import Record
from estimator.log.writer import LogWriter, recent_log_files
from estimator.methods.registry import build_estimator
from estimator.parsing.times import format_time
from estimator.parsing.values import format_rate
from estimator.support.progress import Progress
from estimator.tracker import Tracker
from estimator.v3bw.publishing import StaleDataError, publish
from estimator.v3bw.writer import FileOptions, bandwidth_file
from prober.failures import Cancelled
from prober.local.watching import LocalRelays
from prober.paths.route import Bookings
from prober.service.lock import locked
from prober.service.priority import measurable
from prober.service.scanner import Scanner
from prober.service.turns import ScannersTurn
from prober.settings.config import Config
from prober.tor.client_pool import ClientPool
from prober.tor.traffic_reports import published_traffic

logger = logging.getLogger(__name__)

# A scan of a set number of epochs should end, so it gives up when it has recorded nothing for this long.
_GIVE_UP_SECONDS = 120
_MOST_STRETCH = 1.25
NO_DESTINATION = "There is no destination. Add [[destinations]] with a url, or pass --destination URL."


class Service:
    """Use it in a with block. `on_record` hears of each record once it is in the log."""

    def __init__(self, config: Config, on_record: Callable[[Record], None] = lambda record: None) -> None:
        if not config.destinations:
            raise InputError(NO_DESTINATION)
        self.config = config
        self.cancel = threading.Event()
        self.tors = ClientPool(config, self.cancel)
        self.history = History()
        self._tracker = Tracker(build_estimator(config.estimator.method, config.estimator.load))
        self._is_contradicted = False
        self.estimates = self._tracker.estimates()
        self.published_at = 0.0
        self._on_record = on_record
        self._epoch = 0
        self._started = time.time()
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        paths = self.config.paths
        with contextlib.ExitStack() as stack:
            for folder in dict.fromkeys([paths.log_folder.resolve(), paths.home.resolve()]):
                stack.enter_context(locked(folder))
            self.log = stack.enter_context(contextlib.closing(LogWriter(paths.log_folder)))
            self._resume()
            bookings, turn = Bookings(), ScannersTurn(paths)
            self.local = stack.enter_context(
                LocalRelays(
                    self.config.scanner.relay_controls, lambda relay: relay in bookings.busy() or turn.is_asked_for()
                )
            )
            stack.callback(self.tors.close)
            with Progress("Waiting for tor's directory"):
                self.tors.start()
            self.scanner = Scanner(self.config, self.tors, self.cancel, self.history.joint_tests, bookings)
            self.scanner.priority.last_attempt.update(self.history.last_attempt)
            for record in self.history.latest.values():
                self.scanner.learn(record, is_new=False)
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
            period = self.config.scanner.period or max(consensus.fresh_until - consensus.valid_after, 10)
            started = time.monotonic()
            records = self.scan_epoch(math.inf if epochs else period)
            pairs = len({record.fingerprint for record in records if record.type == "pair"})
            measured += pairs
            failures = sum(record.type == "failure" for record in records)
            logger.info("Epoch %d: %d relays measured, %d failures", number, pairs, failures)
            if pairs and (number == epochs or time.monotonic() - last_published >= self.config.publish.interval):
                if self._publish_or_warn():
                    on_published()
                last_published = time.monotonic()
            self._tidy()
            # A random pause, so that a small network's relays cannot count on the hour either.
            resuming = started + period * random.SystemRandom().uniform(1, _MOST_STRETCH)
            while not epochs and not self.scanner.is_behind and time.monotonic() < resuming:
                if self.cancel.wait(1):
                    raise Cancelled
                self.tors.network()
        if not measured:
            raise DiProberError(
                f"No relay could be measured. `diprober status --log {self.log.folder}` has the causes."
            )

    def scan_epoch(self, seconds: float = math.inf) -> list[Record]:
        # Epochs never run backwards, whatever the clock does.
        self._epoch = max(self._epoch + 1, int(time.time()))
        records: list[Record] = []
        tried, started = set[str](), time.monotonic()

        def emit(record: Record) -> None:
            if record.type == "pair":
                record.relayed = self.reported_traffic(record.fingerprint)
                record.cpu_load = self.local.cpu_load(record.fingerprint)
            self.log.append([record])
            records.append(record)
            tried.add(record.fingerprint)
            progress.done = max(len(tried), progress.total * (time.monotonic() - started) / seconds if seconds else 0)
            self._on_record(record)

        with Progress("Measuring", len(self.scanner.targets()), 15, is_watched=math.isinf(seconds)) as progress:
            self.scanner.scan(self._epoch, emit, seconds, _GIVE_UP_SECONDS if math.isinf(seconds) else math.inf)
        self._take(from_records(records))
        self._estimate()
        return records

    def reported_traffic(self, fingerprint: str) -> float | None:
        """From the relay's control port if we have that, and else from its extra-info descriptor."""
        if not self.config.estimator.reports:
            return None
        if (counted := self.local.traffic(fingerprint)) is not None:
            return counted
        relay = self.scanner.network.relays.get(fingerprint)
        return published_traffic(self.tors.clients[0], relay) if relay else None

    def _estimate(self) -> None:
        self.estimates = found = self._tracker.estimates()
        self._warn_of_contradiction(found.load)
        # Kept as plain numbers, since the metrics are read from another thread.
        self.weight_covered = self.history.weight_covered(time.time())
        self.pass_seconds = self.history.pass_seconds(self.history.network_size() // self.config.scanner.hosts)
        self.scanner.suspected = found.suspected()
        if found.low is not None and found.high is not None:
            widths = ((found.high - found.low) / found.capacity).tolist()
            self.scanner.priority.uncertainty = dict(zip(found.fingerprints, widths, strict=True))

    def _warn_of_contradiction(self, load: InferredLoad | None) -> None:
        was_contradicted = self._is_contradicted
        self._is_contradicted = load is not None and not math.isnan(load.contradicting_traffic)
        if load and self._is_contradicted and not was_contradicted:
            logger.warning(
                "The settings put the clients' traffic at %s, but the measurements suggest %s. "
                "Correct estimator.traffic or --traffic, which counts each path once, or leave it out",
                format_rate(load.traffic),
                format_rate(load.contradicting_traffic),
            )

    def bandwidth_file(self) -> str:
        config = self.config
        headers = {
            "generator_started": format_time(self._started),
            "dirauth_nickname": config.scanner.dirauth_nickname,
            "scanner_country": config.scanner.country,
            "destinations_countries": ",".join(sorted({d.country for d in config.destinations})),
            "tor_version": self.tors.version,
        }
        options = FileOptions(config.publish.scale_to_consensus, config.publish.max_share, headers)
        current = {relay.fingerprint: relay.record(time=0) for relay in measurable(self.tors.network(), config.scanner)}
        return bandwidth_file(
            self.estimates.as_dict(), self.history, time.time(), options, current, self.estimates.bounded()
        )

    def _publish_or_warn(self) -> bool:
        try:
            publish(
                self.bandwidth_file(),
                self.config.paths.bandwidth_folder,
                time.time(),
                self.config.publish.keep,
                self.config.publish.file_name,
            )
        except DiProberError as error:
            logger.log(logging.WARNING if isinstance(error, StaleDataError) else logging.ERROR, "%s", error)
            return False
        self.published_at = time.time()
        return True

    def _resume(self) -> None:
        """A day at a time, which bounds the memory that it takes."""
        for path in recent_log_files(self.log.folder, RECENT_DAYS + 1, time.time()):
            self._take(load_measurements([path]))
        if self.history.last_attempt:
            logger.info("Resuming with %d relays from %s", len(self.history.last_attempt), self.log.folder)

    def _take(self, measurements: Measurements) -> None:
        self._tracker.feed(measurements.pairs)
        self.history.add(measurements)
        self._epoch = max(self._epoch, int(measurements.pairs.epoch.max(initial=0)))

    def _tidy(self) -> None:
        keep = self.config.paths.keep_logs
        self.history.forget_before(self.history.newest - keep)
        attempts = self.scanner.priority.last_attempt
        self.scanner.priority.last_attempt = {r: at for r, at in attempts.items() if r in self.history.last_attempt}
        try:
            self.log.tidy(time.time(), keep)
        except (OSError, DiProberError) as error:
            logger.error("Old logs could not be compressed: %s", error)
