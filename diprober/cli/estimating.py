"""estimate and report."""

import logging
import math
import sys
import time
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from diprober.cli.options import Method, Output, Reports, Traffic, emit, example
from estimator.errors import InputError
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, SINGLE_CIRCUIT_METHODS, check_method
from estimator.methods.unused_options import unused_options

if TYPE_CHECKING:
    from estimator.interface import Load
    from estimator.log.measurements import Measurements

logger = logging.getLogger(__name__)

commands = typer.Typer()


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    v3bw = "v3bw"


Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="Logs, pairs tables, sbws results, extra-info descriptors: files, folders, or - for standard input.",
    ),
]
Clients = Annotated[
    float | None, typer.Option(metavar="N", help="The mean number of client flows. Inferred if left out.")
]
ClientBandwidth = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="A flow's mean rate, such as 13000 or 13kB/s. Inferred if left out."),
]
Consensus = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="PATH",
        help="Consensus files, folders or archives: for tables without p_* columns, and for v3bw's coverage.",
    ),
]
Since = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out what came before this time (UTC).")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out this time and what came after.")]
Strict = Annotated[bool, typer.Option("--strict", help="Stop at the first bad row.")]
Tolerance = Annotated[
    float, typer.Option(metavar="X", help="The paper's methods: how far m1 / (2 m2) may be from 1 in case 1.")
]


@commands.command(
    epilog=example(
        "estimate diprober-demo/log",
        "estimate diprober-demo/log --relay exit11",
        "estimate pairs.csv --method diprober-wh --clients 1e6 --client-bandwidth 13kB/s --format csv",
    )
)
def estimate(
    inputs: Inputs,
    method: Method = DEFAULT_METHOD,
    clients: Clients = None,
    client_bandwidth: ClientBandwidth = None,
    traffic: Traffic = None,
    format: Annotated[Format, typer.Option(case_sensitive=False, help="v3bw is Tor's bandwidth file.")] = Format.table,
    output: Output = None,
    consensus: Consensus = None,
    since: Since = None,
    until: Until = None,
    strict: Strict = False,
    tolerance: Tolerance = DEFAULT_TOLERANCE,
    scale_to_consensus: Annotated[
        bool, typer.Option("--scale-to-consensus", help="v3bw: match the consensus's total.")
    ] = False,
    max_share: Annotated[
        float | None,
        typer.Option(metavar="X", help="v3bw: the most of the total for one relay, such as 0.05."),
    ] = None,
    vote_for: Annotated[
        str | None, typer.Option(metavar="TIME", help="v3bw: how long a relay's last pair counts. [default: 28d]")
    ] = None,
    dirauth_nickname: Annotated[
        str | None, typer.Option(metavar="NAME", help="v3bw: the authority that the file is for.")
    ] = None,
    relay: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FINGERPRINT", help="Explain this relay's estimate.")
    ] = None,
    reports: Reports = True,
) -> None:
    """Estimate capacities from logs or pairs tables."""
    from diprober.text import tables
    from diprober.text.terminal import text_for_people
    from estimator.loading.overwrite_guard import check_output, with_contents
    from estimator.log.history import VOTE_SECONDS, History
    from estimator.methods.registry import build_estimator
    from estimator.parsing.values import parse_duration, parse_nickname
    from estimator.support.progress import Progress
    from estimator.tracker import Tracker
    from estimator.v3bw.publishing import check_replacement
    from estimator.v3bw.writer import FileOptions, bandwidth_file

    headers = {"dirauth_nickname": parse_nickname(dirauth_nickname)} if dirauth_nickname else {}
    seconds = parse_duration(vote_for) if vote_for else VOTE_SECONDS
    method, options = check_method(method), FileOptions(scale_to_consensus, max_share, headers, seconds)
    check_output(output, format.value, [*inputs, *with_contents(consensus or ())])
    if relay is not None and format is not Format.table:
        raise InputError("--relay explains a relay in words, which no --format changes. Leave one of the two out.")
    _warn_of_unused_options([method], clients, client_bandwidth, traffic, tolerance)
    for_files = {"--scale-to-consensus": scale_to_consensus, "--max-share": max_share, "--dirauth-nickname": headers}
    for_files["--vote-for"] = bool(vote_for)
    for option in [option for option, value in for_files.items() if value and format is not Format.v3bw]:
        logger.warning("%s has no effect without --format v3bw", option)
    tracker = Tracker(build_estimator(method, _given(clients, client_bandwidth, traffic, reports), tolerance))
    measurements = _load(inputs, consensus, since, until, strict)
    if method in SINGLE_CIRCUIT_METHODS and (wide := int((measurements.pairs.width > 1).sum())):
        logger.warning(
            "%s is defined for probes of one circuit, and %d of these pairs are wider; it takes each probe's total. "
            "A scan with this method, or with scanner.max_width = 1, takes the paper's pairs",
            method,
            wide,
        )
    with Progress("Estimating"):
        tracker.feed(measurements.pairs)
        estimates = tracker.estimates()
    tables.log_load(estimates.load)
    if format is Format.v3bw:
        text = bandwidth_file(
            estimates.as_dict(), History(measurements), time.time(), options, measurements.listed, estimates.bounded()
        )
        check_replacement(text, output, time.time())
    elif format is Format.json:
        text = tables.estimates_json(estimates, measurements.latest, method)
    elif format is Format.csv:
        text = tables.estimates_csv(estimates, measurements.latest)
    else:
        text = text_for_people(measurements, estimates, relay, is_terminal=not output and sys.stdout.isatty())
    emit(text, output)


@commands.command(epilog=example("report diprober-demo/log --output report.html", "report log/ --compare sbws.v3bw"))
def report(
    inputs: Inputs,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE")] = Path("report.html"),
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="The first is explained; others stand beside it."),
    ] = None,
    compare: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Another scanner's bandwidth file.")
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="True capacities. [default: a truth.csv beside the log]"),
    ] = None,
    clients: Clients = None,
    client_bandwidth: ClientBandwidth = None,
    traffic: Traffic = None,
    consensus: Consensus = None,
    since: Since = None,
    until: Until = None,
    strict: Strict = False,
    tolerance: Tolerance = DEFAULT_TOLERANCE,
    reports: Reports = True,
) -> None:
    """Write an HTML page that explains the estimates. It works offline."""
    from diprober.report.data import Subject
    from diprober.report.page import render
    from diprober.report.sources import compared_files, truth_beside, truth_files_beside
    from estimator.loading.overwrite_guard import check_output, with_contents
    from estimator.tables.capacities_table import read_truth

    names, load = (
        tuple(map(check_method, methods or [DEFAULT_METHOD])),
        _given(clients, client_bandwidth, traffic, reports),
    )
    truths = [truth] if truth else truth_files_beside(inputs)
    check_output(output, "html", [*inputs, *with_contents([*(consensus or ()), *(compare or ())]), *truths])
    if methods and len(names) > 1:  # Alone, a method gets the baselines beside it, which use every option.
        _warn_of_unused_options(names, clients, client_bandwidth, traffic, tolerance)
    others = compared_files(compare or [], strict)
    measurements = _load(inputs, consensus, since, until, strict)
    true = read_truth(truth) if truth else truth_beside(inputs, measurements.pairs.fingerprints)
    for name, relays in [*others.items(), *([(str(truth), true)] if truth else [])]:
        if relays.keys().isdisjoint(measurements.pairs.fingerprints):
            logger.warning("%s has none of the measured relays. Is it of another network?", name)
    emit(render(Subject(measurements, names, load, tolerance, true, others)), output)
    logger.info("Wrote %s", output)


def _warn_of_unused_options(
    methods: Sequence[str], clients: float | None, client_bandwidth: str | None, traffic: str | None, tolerance: float
) -> None:
    given = {"clients": clients, "client_bandwidth": client_bandwidth, "traffic": traffic}
    names = [name for name, value in given.items() if value is not None] + ["tolerance"] * (
        tolerance != DEFAULT_TOLERANCE
    )
    for name in unused_options(methods, names):
        logger.warning("--%s has no effect on %s", name.replace("_", "-"), " or ".join(methods))


def _given(clients: float | None, client_bandwidth: str | None, traffic: str | None, reports: bool) -> "Load":
    from estimator.interface import Load
    from estimator.parsing.values import parse_bytes

    mean_rate, total = (None if rate is None else parse_bytes(rate) for rate in (client_bandwidth, traffic))
    return Load(clients, mean_rate, total, reports)


def _load(
    inputs: list[str],
    consensus: list[Path] | None,
    since: str | None,
    until: str | None,
    strict: bool,
) -> "Measurements":
    from estimator.loading.inputs import load_measurements
    from estimator.parsing.times import parse_time

    start, end = parse_time(since) if since else -math.inf, parse_time(until) if until else math.inf
    measurements = load_measurements(inputs, consensus=consensus or (), since=start, until=end, strict=strict)
    if not len(measurements.pairs):
        failures = f", only {len(measurements.failures)} failures" if measurements.failures else ""
        cure = "Widen --since and --until" if since or until else "Give a log, a pairs table, or a folder of them"
        raise InputError(f"There are no measured pairs in {', '.join(inputs)}{failures}. {cure}.")
    return measurements
