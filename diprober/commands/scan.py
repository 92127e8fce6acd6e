"""Puts a scanner together from the command line's options, and runs it."""

import contextlib
import json
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from diprober.assessment import Assessment, Method
from diprober.text.records import show_record
from estimator.errors import DiProberError, InputError
from estimator.files.values import parse_bytes
from estimator.inputs.loading import load_measurements
from estimator.log.record import Record
from estimator.log.writer import Backlog, log_files
from estimator.methods.names import check_method
from estimator.v3bw.publishing import LATEST
from prober.http.destination_server import DestinationServer, serving
from prober.http.open_files import allow_many_streams
from prober.live.exclusions import Exclusions
from prober.local.chutney_feeding import feed_authorities
from prober.local.chutney_waiting import await_relays
from prober.service.config_warnings import config_warnings
from prober.service.main_loop import NO_DESTINATION, Service
from prober.service.metrics import Metrics
from prober.service.preflight import cost, folders
from prober.service.reloading import Reloading
from prober.service.settings_in_force import settings_in_force
from prober.settings.chutney import ChutneyNetwork, read_chutney
from prober.settings.config import Config, DestinationConfig
from prober.settings.config_file import read_config
from prober.settings.resolving import settings_of
from prober.tor.private_only import refuse_public_torrc

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 10


@dataclass(frozen=True)
class Setup:
    config: Config
    chutney: ChutneyNetwork | None = None


def choose_setup(
    config_file: Path | None,
    chutney: Path | None,
    log: Path | None = None,
    destination: str | None = None,
    traffic: float | str | None = None,
    reports: bool | None = None,
    method: str | None = None,
    order: str | None = None,
) -> Setup:
    """The arguments after the first two take the place of what is configured."""
    if config_file and not chutney:
        config, network = read_config(config_file), None
    elif chutney and not config_file:
        config = (network := read_chutney(chutney)).config()
    else:
        raise InputError("Give either --config FILE or --chutney NODES_DIR.")
    estimator = config.estimator if reports is None else replace(config.estimator, reports=reports)
    if traffic is not None:
        estimator = replace(estimator, traffic=parse_bytes(traffic) if isinstance(traffic, str) else traffic)
    estimator = replace(estimator, method=check_method(method)) if method else estimator
    scanner = replace(config.scanner, order=order) if order else config.scanner
    destinations = (DestinationConfig(destination),) if destination else config.destinations
    paths = replace(config.paths, log=log or config.paths.log)
    return Setup(replace(config, scanner=scanner, estimator=estimator, destinations=destinations, paths=paths), network)


@contextlib.contextmanager
def ready_to_probe(setup: Setup) -> Iterator[Config]:
    """Checks the configuration. For chutney it also waits for the relays, and serves a destination if there is none."""
    config = setup.config
    check_config(config, needs_destination=not setup.chutney)
    allow_many_streams()
    with contextlib.ExitStack() as stack:
        if setup.chutney:
            await_relays(setup.chutney)
        if not config.destinations:
            stack.enter_context(serving(server := DestinationServer()))
            config = replace(config, destinations=(DestinationConfig(server.url),))
        yield config


def run_scan(
    setup: Setup,
    epochs: int | None,
    metrics_port: int | None,
    feeds_authorities: bool = False,
    read_setup: Callable[[], Setup] | None = None,
) -> Service:
    """Without `epochs`, SIGHUP has it read its setup again, and start anew if that has changed."""

    def read_again() -> Setup:
        found = read_setup() if read_setup else setup
        check_config(found.config, needs_destination=not found.chutney)
        return found

    metrics, reloading, backlog = Metrics(), Reloading(setup, read_again), Backlog()

    def on_record(record: Record) -> None:
        metrics.count(record)
        if epochs or setup.chutney or record.type == "failure":
            show_record(record)

    @cache
    def feed_once() -> None:
        """This waits for our first file, since the authorities may use one of chutney's until then."""
        if feeds_authorities and setup.chutney:
            feed_authorities(setup.chutney, setup.config.paths.bandwidth_folder / LATEST)

    def start(stack: contextlib.ExitStack) -> Service:
        service = Service(
            config := stack.enter_context(ready_to_probe(reloading.settings)), on_record, reloading.is_due, backlog
        )
        logger.info("Starting two tor clients. The log goes to %s", config.paths.log_folder)
        stack.enter_context(service)
        logger.info(
            "%d relays to measure. Bandwidth files go to %s",
            len(service.scanner.targets()),
            config.paths.bandwidth_folder,
        )
        if math.isfinite(config.scanner.budget_rate):
            logger.info("The budget: %s", cost(config).text)
        if port := metrics_port or config.scanner.metrics_port:
            stack.enter_context(metrics.serving(service, port))
        return service

    if read_setup and not epochs and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGHUP, reloading.ask)
    try:
        while True:
            with contextlib.ExitStack() as stack:
                try:
                    service = start(stack)
                except (DiProberError, OSError) as error:
                    if reloading.goes_back(error):
                        continue
                    if not backlog.batches:
                        raise
                    # To exit would lose the waiting records, and the full disk is probably also why it did not start.
                    logger.error("%s; next try in %d s", error, _RETRY_SECONDS)
                    time.sleep(_RETRY_SECONDS)
                    continue
                service.run(epochs, feed_once)
            if not reloading.moves_on():
                return service
    finally:
        backlog.check()


def assessment_of(config: Config) -> Assessment:
    """Of a scanner's whole log, by its own method."""
    method = Method(config.estimator.method, config.estimator.load)
    return Assessment(load_measurements(log_files(config.paths.log_folder)), method)


def check_config(config: Config, needs_destination: bool) -> None:
    """Raises InputError unless a scanner would start with it."""
    if needs_destination and not config.destinations:
        raise InputError(NO_DESTINATION)
    for destination in config.destinations:
        if config.scanner.public_network and not destination.is_https and not destination.is_local:
            raise InputError(
                f"{destination.public_url} must use HTTPS, or an exit could forge the download to look fast."
            )
    if not config.scanner.public_network:
        refuse_public_torrc(config.tor.lines)
    Exclusions(config.scanner.exclude)
    settings_of(config)  # This loads any plug-in.
    for warning in config_warnings(config):
        logger.warning("%s", warning)


def checked_config_text(config: Config, needs_destination: bool) -> str:
    """The configuration as JSON. It also says where the bandwidth file will appear, and what the scan will cost."""
    check_config(config, needs_destination)
    for finding in (*folders(config), cost(config)):
        if finding.verdict != "ok" or finding.subject in ("bandwidth file", "budget"):
            logger.log(
                logging.INFO if finding.verdict == "ok" else logging.WARNING,
                "The %s: %s",
                finding.subject,
                finding.text,
            )
    return json.dumps(settings_in_force(config), indent=2, default=str) + "\n"
