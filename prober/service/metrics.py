"""Prometheus metrics, served on loopback."""

import contextlib
import math
import time
from collections.abc import Iterator

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from estimator.errors import InputError
from estimator.log.record import Record
from estimator.v3bw.publishing import LATEST
from prober.service.health import KINDS
from prober.service.main_loop import Service


class _HealthCollector(Collector):
    """Asks for the verdict once at each scrape."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        health = self._service.health()
        newest = 0 if health.newest_age is None else round(time.time() - health.newest_age)
        for name, description, value in (
            ("healthy", "1 if `diprober status` would say OK.", int(not health.problems)),
            ("coverage_ratio", "The relays that have a value in the bandwidth file.", health.coverage),
            ("weight_measured_ratio", "The weight on relays that were filled.", health.weight_measured),
            ("weight_bounded_ratio", "The weight on relays with only lower bounds.", health.weight_bounded),
            ("last_pair_timestamp_seconds", "When the last pair ended.", newest),
            ("pass_seconds", "How long a pass over all relays takes.", health.pass_seconds or math.nan),
            (
                "spent_bytes_last_day",
                "All that was downloaded in 24 hours, under a budget.",
                health.spent_in_a_day or 0,
            ),
        ):
            yield GaugeMetricFamily(f"diprober_{name}", description, value)
        problems = GaugeMetricFamily(
            "diprober_problem", "1 while the scan has a problem of this kind.", labels=["kind"]
        )
        for kind in KINDS:
            problems.add_metric([kind], int(kind in health.problem_kinds))
        yield problems
        spent, restarts = self._service.scanner.core.ledger.total, self._service.tors.restarts
        yield CounterMetricFamily("diprober_spent_bytes", "All that was downloaded.", spent)
        yield CounterMetricFamily("diprober_tor_restarts", "tor clients that were replaced.", restarts)


def _written_at(service: Service) -> float:
    """After a restart, the file itself says."""
    with contextlib.suppress(OSError):
        return service.published_at or (service.config.paths.bandwidth_folder / LATEST).stat().st_mtime
    return 0.0


class Metrics:
    def __init__(self) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._pairs = Counter("diprober_pairs", "Pairs measured.", registry=registry)
        self._short_visits = Counter("diprober_short_visits", "The pairs that took one step.", registry=registry)
        self._marks = Counter("diprober_marked_pairs", "Pairs by mark.", ["mark"], registry=registry)
        self._limits = Counter("diprober_limited_pairs", "Pairs by what limited them.", ["limit"], registry=registry)
        self._failures = Counter("diprober_failures", "Failed attempts.", ["cause", "blame"], registry=registry)
        self._joint_tests = Counter("diprober_joint_tests", "Tests for a shared link.", registry=registry)
        self._bytes = Counter("diprober_received_bytes", "Bytes downloaded by probes.", registry=registry)
        self._seconds = Histogram(
            "diprober_attempt_seconds",
            "How long attempts take.",
            buckets=(5, 8, 10, 15, 20, 30, 60),
            registry=registry,
        )

    def count(self, record: Record) -> None:
        self._bytes.inc(record.received)
        self._seconds.observe(record.seconds)
        if record.type == "joint":
            self._joint_tests.inc()
            return
        if record.type == "failure":
            self._failures.labels(record.cause, record.blame).inc()
            return
        self._pairs.inc()
        self._short_visits.inc(record.type == "short")
        self._limits.labels(record.limit).inc()
        for mark in record.marks:
            self._marks.labels(mark).inc()

    @contextlib.contextmanager
    def serving(self, service: Service, port: int) -> Iterator[None]:
        destinations, link = service.scanner.resources.destinations.all, service.scanner.resources.link
        gauges = {
            "consensus_relays": ("Relays in the consensus.", lambda: len(service.scanner.network.relays)),
            "estimated_relays": ("Relays with an estimate.", lambda: len(service.estimates.fingerprints)),
            "link_budget_bytes_per_second": ("What measurements may book.", lambda: link.budget),
            "link_booked_bytes_per_second": ("What running measurements have booked.", lambda: link.booked),
            "budget_bytes_per_day": ("What scanner.budget allows.", lambda: 86400 * service.config.scanner.budget_rate),
            "working_destinations": ("Destinations in use.", lambda: sum(not d.fault for d in destinations)),
            "tor_clients": ("tor clients that run.", lambda: len(service.tors.clients)),
            "log_writable": ("0 while the log cannot be written.", lambda: int(service.log.fault is None)),
            "bandwidth_file_timestamp_seconds": ("When the last file was written.", lambda: _written_at(service)),
        }
        with contextlib.ExitStack() as stack:
            self._registry.register(collector := _HealthCollector(service))
            stack.callback(self._registry.unregister, collector)
            for name, (description, read) in gauges.items():
                (gauge := Gauge(f"diprober_{name}", description, registry=self._registry)).set_function(read)
                stack.callback(self._registry.unregister, gauge)
            try:
                server, _ = start_http_server(port, "127.0.0.1", self._registry)
            except OSError as error:
                raise InputError(
                    f"Cannot serve metrics on port {port}: {error.strerror}. Choose another port."
                ) from None
            stack.callback(server.server_close)
            stack.callback(server.shutdown)
            yield
