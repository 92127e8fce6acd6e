"""Puts a scanner together from the command line's options, and runs it."""

import contextlib
import json
import logging
import resource
from dataclasses import asdict, replace
from pathlib import Path

from diprober.commands.demo import show_record
from estimator.errors import InputError
from estimator.log.record import Record
from prober.http.destination_server import DestinationServer, serving
from prober.service.config_warnings import config_warnings
from prober.service.main_loop import NO_DESTINATION, Service
from prober.service.metrics import Metrics
from prober.service.preflight import folders
from prober.settings.chutney import chutney_config
from prober.settings.config import Config, DestinationConfig
from prober.settings.config_file import read_config
from prober.tor.private_only import refuse_public_torrc

logger = logging.getLogger(__name__)


def choose_config(config_file: Path | None, chutney: Path | None, log: Path | None) -> Config:
    if config_file and not chutney:
        config = read_config(config_file)
    elif chutney and not config_file:
        config = chutney_config(chutney)
    else:
        raise InputError("Give either --config FILE or --chutney NODES_DIR.")
    return replace(config, paths=replace(config.paths, log=log)) if log else config


def run_scan(
    config: Config, destination: str | None, may_serve: bool, epochs: int | None, metrics_port: int | None
) -> Service:
    """With `may_serve`, a missing destination is provided on loopback."""
    metrics = Metrics()
    _allow_many_streams()

    def on_record(record: Record) -> None:
        metrics.count(record)
        if epochs or may_serve or record.type == "failure":
            show_record(record)

    with contextlib.ExitStack() as stack:
        if may_serve and not destination:
            server = DestinationServer()
            stack.enter_context(serving(server))
            destination = server.url
        config = with_destination(config, destination)
        check_config(config, needs_destination=True)
        service = Service(config, on_record)
        logger.info("Starting two tor clients. The log goes to %s", config.paths.log_folder)
        stack.enter_context(service)
        logger.info(
            "%d relays to measure. Bandwidth files go to %s",
            len(service.scanner.targets()),
            config.paths.bandwidth_folder,
        )
        if port := metrics_port or config.scanner.metrics_port:
            stack.enter_context(metrics.serving(service, port))
        service.run(epochs)
    return service


def with_destination(config: Config, url: str | None) -> Config:
    return replace(config, destinations=(DestinationConfig(url),)) if url else config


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
    for warning in config_warnings(config):
        logger.warning("%s", warning)


def checked_config_text(config: Config, needs_destination: bool) -> str:
    """The configuration as JSON. It also says where the bandwidth file will appear."""
    check_config(config, needs_destination)
    for finding in folders(config):
        if finding.verdict != "ok" or finding.subject == "bandwidth file":
            logger.log(
                logging.INFO if finding.verdict == "ok" else logging.WARNING,
                "The %s: %s",
                finding.subject,
                finding.text,
            )
    return json.dumps(asdict(config), indent=2, default=str) + "\n"


def _allow_many_streams() -> None:
    """Wide probes can need more sockets than the usual soft limit of 1024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
