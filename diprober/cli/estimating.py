"""estimate, report and compare."""

import logging
import time
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from diprober.cli.options import (
    ConfigFile,
    DataFormat,
    MethodName,
    Output,
    Reports,
    Traffic,
    emit,
    example,
    is_terminal,
)
from estimator.errors import InputError
from estimator.methods.names import DEFAULT_TOLERANCE, SINGLE_CIRCUIT_METHODS, check_method
from estimator.methods.unused_options import unused_options

logger = logging.getLogger(__name__)

commands = typer.Typer()


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    v3bw = "v3bw"


class ComparedRows(StrEnum):
    relays = "relays"
    classes = "classes"
    scanners = "scanners"


Inputs = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="INPUT...",
        show_default=False,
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
        help="Consensus files, folders or archives. They supply unvisited relays, and a table's missing p_* columns.",
    ),
]
Since = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out what came before this time (UTC).")]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Leave out this time and what came after.")]
Strict = Annotated[bool, typer.Option("--strict", help="Stop at the first bad row.")]
Tolerance = Annotated[
    float, typer.Option(metavar="X", help="The paper's methods see spare capacity if m1 / (2 m2) is this near to 1.")
]
Truth = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table of true capacities, against which to score the estimates.")
]
Scaled = Annotated[
    bool | None,
    typer.Option(
        "--scale-to-consensus/--no-scale-to-consensus",
        help="Scale the bandwidth file to the consensus's total. [default: on the public network]",
    ),
]
MaxShare = Annotated[
    float | None,
    typer.Option(metavar="X", help="Cap a relay at this share of the file's total. [default: 0.05 in public]"),
]
VoteFor = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="How long a relay stays in the file after its last pair. [default: 28d]"),
]
Digits = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=10, help="Round the file's values to so many digits. sbws uses 2.")
]


@commands.command(
    epilog=example(
        "estimate diprober-demo/log",
        "estimate --config diprober.toml --relay MyRelay",
        "estimate pairs.csv --method diprober-wh --clients 1e6 --client-bandwidth 13kB/s --format csv",
    )
)
def estimate(
    inputs: Inputs = None,
    config: ConfigFile = None,
    method: MethodName = None,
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
    scale_to_consensus: Scaled = None,
    max_share: MaxShare = None,
    vote_for: VoteFor = None,
    significant_digits: Digits = None,
    dirauth_nickname: Annotated[
        str | None, typer.Option(metavar="NAME", help="Name the authority that the bandwidth file is for.")
    ] = None,
    relay: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FINGERPRINT", help="Explain this relay's estimate and weight.")
    ] = None,
    reports: Reports = None,
    truth: Truth = None,
) -> None:
    """Estimate capacities from logs or pairs tables. With --config, it uses that scanner's log and settings."""
    from diprober.assessment import Method
    from diprober.commands.estimate import estimates_text
    from diprober.commands.offline import read_pairs, settings_of, truth_about
    from diprober.commands.overwrite_guard import check_output
    from diprober.text.tables import estimates_csv, estimates_json, score_text
    from diprober.text.verdict import log_load
    from estimator.inputs.capacities_table import read_truth
    from estimator.v3bw.publishing import check_replacement

    settings = settings_of(config, scale_to_consensus, max_share, vote_for, significant_digits, dirauth_nickname)
    inputs, method = settings.inputs(inputs), settings.method(method)
    check_output(output, format.value, [*inputs, *(consensus or ()), truth, *settings.files])
    if relay is not None and format is not Format.table:
        raise InputError("--relay explains a relay in words, which no --format changes. Leave one of the two out.")
    _warn_of_unused_options([method], clients, client_bandwidth, traffic, tolerance)
    for name in settings.file_flags if format is not Format.v3bw and relay is None else ():
        flag = "dirauth-nickname" if name == "headers" else name.replace("_", "-")
        logger.warning("--%s has no effect without --format v3bw", flag)
    chosen = Method(method, settings.load(clients, client_bandwidth, traffic, reports), tolerance)
    chosen.build()  # A mistake in the options should not have to wait for the input.
    measurements = read_pairs(inputs, consensus, since, until, strict)
    if method in SINGLE_CIRCUIT_METHODS and (wide := int((measurements.pairs.width > 1).sum())):
        logger.warning(
            "%s is defined for probes of one circuit, and %d of these pairs are wider; it takes each probe's total. "
            "A scan with this method, or with scanner.max_width = 1, takes the paper's pairs",
            method,
            wide,
        )
    true = truth_about(read_truth(truth), measurements.pairs.fingerprints, truth) if truth else None
    assessment = settings.assess(measurements, chosen, until, true)
    log_load(assessment.estimates.load)
    if true and format is not Format.table:
        logger.info("%s", score_text(assessment))
    if format is Format.table:
        emit(estimates_text(assessment, relay, is_watched=not output and is_terminal()), output)
    elif format is Format.v3bw:
        check_replacement(text := assessment.bandwidth_file(), output, time.time())
        emit(text, output)
    else:
        emit(estimates_json(assessment) if format is Format.json else estimates_csv(assessment), output)


@commands.command(epilog=example("report diprober-demo/log --output report.html", "report log/ --compare votes/"))
def report(
    inputs: Inputs = None,
    config: ConfigFile = None,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE")] = Path("report.html"),
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="The method to explain. Repeat it to show others beside it."),
    ] = None,
    compare: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Other scanners' bandwidth files, or authorities' votes.")
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table of true capacities. [default: a truth.csv beside the log]"),
    ] = None,
    clients: Clients = None,
    client_bandwidth: ClientBandwidth = None,
    traffic: Traffic = None,
    consensus: Consensus = None,
    since: Since = None,
    until: Until = None,
    strict: Strict = False,
    tolerance: Tolerance = DEFAULT_TOLERANCE,
    scale_to_consensus: Scaled = None,
    max_share: MaxShare = None,
    vote_for: VoteFor = None,
    significant_digits: Digits = None,
    reports: Reports = None,
) -> None:
    """Write an HTML page that explains the estimates. It works offline."""
    from diprober.assessment import Method
    from diprober.commands.offline import read_pairs, settings_of, truth_about
    from diprober.commands.overwrite_guard import check_output
    from diprober.report.data import Beside
    from diprober.report.page import render
    from diprober.report.sources import compared_scanners, truth_beside, truth_files_beside
    from estimator.inputs.capacities_table import read_truth

    settings = settings_of(config, scale_to_consensus, max_share, vote_for, significant_digits)
    inputs, names = settings.inputs(inputs), tuple(map(check_method, methods or [settings.method(None)]))
    load, truths = settings.load(clients, client_bandwidth, traffic, reports), truth_files_beside(inputs)
    check_output(output, "html", [*inputs, *(consensus or ()), *(compare or ()), truth, *truths, *settings.files])
    if len(names) > 1:  # Alone, a method gets the baselines beside it, which use every option.
        _warn_of_unused_options(names, clients, client_bandwidth, traffic, tolerance)
    scanners = compared_scanners(compare, strict) if compare else None
    measurements = read_pairs(inputs, consensus, since, until, strict)
    relays = measurements.pairs.fingerprints
    true = truth_about(read_truth(truth), relays, truth) if truth else truth_beside(inputs, relays)
    assessment = settings.assess(measurements, Method(names[0], load, tolerance), until, true)
    emit(render(assessment, Beside(names[1:], scanners=scanners)), output)
    logger.info("Wrote %s", output)


@commands.command(
    epilog=example(
        "compare latest.v3bw sbws.v3bw",
        "compare --config diprober.toml votes/",
        "compare v3bw/ --rows scanners --format csv",
    )
)
def compare(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Our log, bandwidth files and votes: files, folders or archives."),
    ],
    config: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="Take this scanner's log as ours.")
    ] = None,
    method: MethodName = None,
    in_place_of: Annotated[
        str | None,
        typer.Option(metavar="AUTHORITY", help="Ours replaces this vote. [default: that of our dirauth_nickname]"),
    ] = None,
    truth: Truth = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="How many relays to list.")] = 10,
    format: Annotated[DataFormat, typer.Option(case_sensitive=False)] = DataFormat.table,
    rows: Annotated[
        ComparedRows, typer.Option(case_sensitive=False, help="What each row of the CSV stands for.")
    ] = ComparedRows.relays,
    output: Output = None,
    strict: Strict = False,
) -> None:
    """Set scanners side by side. It shows where they disagree, and what our vote would change."""
    from diprober.commands.compare import compare_inputs
    from diprober.commands.offline import settings_of
    from diprober.commands.overwrite_guard import check_output
    from diprober.comparison.exports import comparison_csv, comparison_json
    from diprober.comparison.sections import comparison_text

    settings = settings_of(config)
    check_output(output, format.value, [*inputs, truth, *settings.files, *(settings.inputs(None) if config else ())])
    found = compare_inputs(inputs, settings, truth, in_place_of or "", strict, method)
    if format is DataFormat.table:
        emit(comparison_text(found, top), output)
    else:
        emit(comparison_json(found) if format is DataFormat.json else comparison_csv(found, rows.value), output)


def _warn_of_unused_options(
    methods: Sequence[str], clients: float | None, client_bandwidth: str | None, traffic: str | None, tolerance: float
) -> None:
    given = {"clients": clients, "client_bandwidth": client_bandwidth, "traffic": traffic}
    names = [name for name, value in given.items() if value is not None] + ["tolerance"] * (
        tolerance != DEFAULT_TOLERANCE
    )
    for name in unused_options(methods, names):
        logger.warning("--%s has no effect on %s", name.replace("_", "-"), " or ".join(methods))
