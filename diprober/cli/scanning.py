"""scan, measure, serve and status."""

import contextlib
import logging
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from diprober.cli.options import ConfigFile, DataFormat, MethodName, OrderName, Reports, Traffic, emit, example
from estimator.errors import DiProberError, InputError
from estimator.files.values import printable

if TYPE_CHECKING:
    from prober.settings.config import Config

logger = logging.getLogger(__name__)

commands = typer.Typer()

Chutney = Annotated[Path | None, typer.Option(metavar="NODES_DIR", help="A chutney network's net/nodes folder.")]
Log = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Use this folder for the log, and not the configured one.")
]
Destination = Annotated[
    str | None, typer.Option(metavar="URL", help="Download from here, and not from the configured destinations.")
]


class Format(StrEnum):
    table = "table"
    json = "json"


@commands.command(
    epilog=example("scan --chutney chutney/net/nodes --epochs 1", "scan --config /etc/diprober/diprober.toml")
)
def scan(
    config: ConfigFile = None,
    chutney: Chutney = None,
    destination: Destination = None,
    epochs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N passes, and print the estimates.")
    ] = None,
    log: Log = None,
    metrics_port: Annotated[
        int | None, typer.Option(min=1, max=65535, metavar="N", help="Serve Prometheus metrics on loopback.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the configuration, and print it as understood.")
    ] = False,
    preflight: Annotated[
        bool, typer.Option("--preflight", help="Only check tor, the folders, the clock and the destinations.")
    ] = False,
    reports: Reports = None,
    traffic: Traffic = None,
    feed_authorities: Annotated[
        bool, typer.Option("--feed-authorities", help="Make chutney's authorities vote on our file.")
    ] = False,
    method: MethodName = None,
    order: OrderName = None,
) -> None:
    """Measure relays and write bandwidth files. Without --epochs, it runs for ever, and reloads on SIGHUP."""
    from diprober.commands.scan import assessment_of, check_config, checked_config_text, choose_setup, run_scan
    from diprober.text.tables import estimates_table
    from diprober.text.verdict import log_load

    read_setup = partial(choose_setup, config, chutney, log, destination, traffic, reports, method, order)
    setup = read_setup()
    if feed_authorities and not chutney:
        raise InputError("--feed-authorities needs --chutney. Give any other authority the file as V3BandwidthsFile.")
    if check and preflight:
        raise InputError("--check contacts nothing, and --preflight contacts the destinations. Give one of the two.")
    if check:
        emit(checked_config_text(setup.config, needs_destination=not chutney))
        return
    if preflight:
        check_config(setup.config, needs_destination=not chutney)
        raise typer.Exit(0 if _passes_preflight(setup.config) else 1)
    try:
        service = run_scan(setup, epochs, metrics_port, feed_authorities, read_setup)
    except KeyboardInterrupt:
        if epochs:
            raise
        logger.info("Stopped")
    else:
        assessment = assessment_of(service.config)
        log_load(assessment.estimates.load)
        emit(estimates_table(assessment, with_limits=chutney is not None))
        if service.unpublished:
            raise DiProberError(f"No bandwidth file was written. {service.unpublished}")


@commands.command(
    epilog=example(
        "measure test003r test004r --chutney chutney/net/nodes",
        "measure MyRelay --config /etc/diprober/diprober.toml --repeat 3 --format json",
    )
)
def measure(
    relays: Annotated[list[str], typer.Argument(metavar="RELAY...", help="Nicknames or fingerprints.")],
    config: ConfigFile = None,
    chutney: Chutney = None,
    repeat: Annotated[int, typer.Option(min=1, metavar="N", help="Measure each relay N times.")] = 1,
    format: Annotated[DataFormat, typer.Option(case_sensitive=False)] = DataFormat.table,
    log: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the pairs in this folder.")] = None,
    destination: Destination = None,
    reports: Reports = None,
    traffic: Traffic = None,
    method: MethodName = None,
) -> None:
    """Measure some relays now, and publish nothing. The exit status is 1 if any could not be measured."""
    from diprober.commands.measure import measure_relays
    from diprober.commands.scan import choose_setup
    from diprober.text.measured import measured_csv, measured_json, measured_text

    setup = choose_setup(config, chutney, None, destination, traffic, reports)
    found = measure_relays(setup, relays, repeat, log, method)
    emit({"table": measured_text, "csv": measured_csv, "json": measured_json}[format](found))
    raise typer.Exit(0 if all(relay.pairs for relay in found) else 1)


def _passes_preflight(config: "Config") -> bool:
    from prober.service.preflight import preflight

    verdicts = []
    for finding in preflight(config):
        emit(printable(f"{finding.verdict:<8}{finding.subject}: {finding.text}") + "\n")
        verdicts.append(finding.verdict)
    return "FAILED" not in verdicts


@commands.command(
    epilog=example("status --config /etc/diprober/diprober.toml", "status --log diprober-demo/log --format json")
)
def status(
    config: ConfigFile = None,
    chutney: Chutney = None,
    log: Log = None,
    max_age: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Report a problem if the newest result is older. [default: 6h, or 1.5 periods]"
        ),
    ] = None,
    format: Annotated[Format, typer.Option(case_sensitive=False)] = Format.table,
    authority_torrc: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Check that its V3BandwidthsFile is the scanner's file.")
    ] = None,
) -> None:
    """Say whether a scanner's results are fit to vote on. The exit status is 0 if all is well, and 1 if not."""
    from diprober.commands.status import check_health, health_json, health_text
    from estimator.files.values import parse_duration

    chosen = None
    if config or chutney:
        from diprober.commands.scan import choose_setup

        chosen = choose_setup(config, chutney, log).config
        log = chosen.paths.log_folder
    if log is None:
        raise InputError("Give --config FILE, --chutney NODES_DIR or --log DIR.")
    if authority_torrc and not chosen:
        raise InputError("--authority-torrc needs --config FILE, which says where the scanner's file is.")
    health = check_health(log, None if max_age is None else parse_duration(max_age), chosen, authority_torrc)
    emit((health_json if format is Format.json else health_text)(health, log))
    raise typer.Exit(1 if health.problems else 0)


@commands.command(epilog=example("serve --port 8080"))
def serve(
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The port to listen on. 0 takes any free one.")
    ] = 28888,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    certificate: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM file of a key and its certificate.")
    ] = None,
) -> None:
    """Serve the large file that probes download. sbws can use it too."""
    from prober.http.destination_server import DestinationServer
    from prober.http.open_files import allow_many_streams

    allow_many_streams()
    with DestinationServer(host, port, certificate=certificate) as server, contextlib.suppress(KeyboardInterrupt):
        logger.info("Serving %s", server.url)
        server.serve_forever()
