"""Puts a scanner together from the command line's options, and runs it."""

import contextlib
import json
import logging
import resource
from dataclasses import asdict, replace
from pathlib import Path

from diprober.demo import show_record
from estimator.errors import InputError
from estimator.formats.record import Record
from prober.measuring.destination_server import DestinationServer, serving
from prober.service.main_loop import NO_DESTINATION, Service
from prober.service.metrics import Metrics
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
        if destination:
            config = replace(config, destinations=(DestinationConfig(destination),))
        _check_destinations(config)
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


def checked_config_text(config: Config, needs_destination: bool) -> str:
    """The configuration as JSON, if a scanner would start with it."""
    if needs_destination and not config.destinations:
        raise InputError(NO_DESTINATION)
    _check_destinations(config)
    if not config.scanner.public_network:
        refuse_public_torrc(config.tor.lines)
    return json.dumps(asdict(config), indent=2, default=str) + "\n"


def _allow_many_streams() -> None:
    """Wide probes can need more sockets than the usual soft limit of 1024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _check_destinations(config: Config) -> None:
    if config.scanner.public_network and not config.scanner.link_rate:
        logger.warning(
            "scanner.link_rate is not set, so only direct downloads show how fast this host's link is. "
            'If they cannot, a full link is taken for a full relay. Set it, as in link_rate = "1 Gbit/s"'
        )
    for destination in config.destinations:
        if (
            config.scanner.public_network
            and not destination.url.lower().startswith("https:")
            and not destination.is_local
        ):
            raise InputError(
                f"{destination.public_url} must use HTTPS, or an exit could forge the download to look fast."
            )
        if destination.verify is False:
            logger.warning("%s is not verified, so an exit could forge the download", destination.public_url)
