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

from estimator.errors import InputError
from estimator.log.record import Record
from prober.service.main_loop import Service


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
        self._newest = Gauge("diprober_last_pair_timestamp_seconds", "When the last pair ended.", registry=registry)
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
        self._newest.set(record.time)
        self._limits.labels(record.limit).inc()
        for mark in record.marks:
            self._marks.labels(mark).inc()

    @contextlib.contextmanager
    def serving(self, service: Service, port: int) -> Iterator[None]:
        destinations, link = service.scanner.resources.destinations.all, service.scanner.resources.link
        gauges = {
            "consensus_relays": ("Relays in the consensus.", lambda: len(service.scanner.network.relays)),
            "estimated_relays": ("Relays with an estimate.", lambda: len(service.estimates.fingerprints)),
            "weight_measured_ratio": ("The weight on relays that were filled.", lambda: service.weight_covered[0]),
            "weight_bounded_ratio": ("The weight on relays with only lower bounds.", lambda: service.weight_covered[1]),
            "link_budget_bytes_per_second": ("What measurements may book.", lambda: link.budget),
            "link_booked_bytes_per_second": ("What running measurements have booked.", lambda: link.booked),
            "budget_bytes_per_day": ("What scanner.budget allows.", lambda: 86400 * service.config.scanner.budget_rate),
            "spent_bytes_last_day": (
                "All that was downloaded in 24 hours, across restarts. It is counted under a budget only.",
                lambda: service.history.spent_since(time.time() - 86400),
            ),
            "spent_bytes": ("All that was downloaded since the start.", lambda: service.scanner.spending.total),
            "pass_seconds": ("How long a pass over all relays takes.", lambda: service.pass_seconds or math.nan),
            "working_destinations": ("Destinations in use.", lambda: sum(not d.fault for d in destinations)),
            "tor_clients": ("tor clients that run.", lambda: len(service.tors.clients)),
            "tor_restarts": ("tor clients replaced since the start.", lambda: service.tors.restarts),
            "log_writable": ("0 while the log cannot be written.", lambda: int(service.log.fault is None)),
            "bandwidth_file_timestamp_seconds": (
                "When the last file was written.",
                lambda: service.published_at,
            ),
        }
        with contextlib.ExitStack() as stack:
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
