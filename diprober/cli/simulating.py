"""simulate, sweep and reproduce."""

import ast
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from diprober.cli.options import DataFormat, OrderName, Output, emit, example
from estimator.errors import InputError
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, SIMULATED_METHODS, check_method
from estimator.methods.unused_options import unused_options
from estimator.threads import available_cores

logger = logging.getLogger(__name__)

commands = typer.Typer()


Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method", metavar="NAME", help=f"Repeat it to compare: {', '.join(SIMULATED_METHODS)}, all, or file.py:Class."
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="How many runs at once. [default: every core]"),
]
Seeds = Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="How many seeds.")]

Plot = Annotated[Path | None, typer.Option(metavar="DIR", help="Also draw the figures there, as PDF and PNG.")]
BeforeEpoch = Annotated[
    str | None, typer.Option(metavar="FILE:FUNCTION", help="Your own function, which may change the world.")
]


def _names(methods: list[str] | None) -> list[str]:
    # A comma between brackets parts a plug-in's parameters.
    given = [
        name for item in methods or [DEFAULT_METHOD] for name in re.findall(r"(?:\([^:]*\)|[^,])+", item) or [item]
    ]
    named = [check_method(name, SIMULATED_METHODS) for name in given if name != "all"]
    return list(dict.fromkeys([*SIMULATED_METHODS * ("all" in given), *named]))


def _assignments(settings: list[str] | None) -> Iterator[tuple[str, str]]:
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as noise=0.1, not {setting!r}.")
        yield key, value


def _typed(key: str, text: str) -> Any:
    """A scenario reads its own keys from text, but an estimator's parameter gets the number that was meant."""
    try:
        return ast.literal_eval(text.strip()) if key.strip().startswith("method.") else text
    except (ValueError, SyntaxError):
        return text


@commands.command(
    epilog=example(
        "simulate --load under --noise 0.1 --method diprober-net --method diprober-wh",
        "simulate --network public --conditions internet --epochs 3",
        "simulate --set scale=0.1 --set daily_swing=0.3 --epochs 24 --report report.html",
    )
)
def simulate(
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML scenario, which options override.")
    ] = None,
    network: Annotated[
        str | None,
        typer.Option(
            metavar="paper|public|FILE",
            help="The paper's network, one like the public network of 2026, or a consensus or a table of capacities.",
        ),
    ] = None,
    conditions: Annotated[
        str | None,
        typer.Option(
            metavar="ideal|internet", help="internet adds delays, real users, failures and liars. [default: ideal]"
        ),
    ] = None,
    load: Annotated[
        str | None,
        typer.Option(
            metavar="full|under", help="Whether clients take all that they can, or have a cap. [default: full]"
        ),
    ] = None,
    methods: Methods = None,
    epochs: Annotated[int | None, typer.Option(metavar="N", help="How many epochs to simulate. [default: 50]")] = None,
    clients: Annotated[
        float | None, typer.Option(metavar="N", help="The mean number of client flows. [default: 1e6]")
    ] = None,
    noise: Annotated[
        float | None, typer.Option(metavar="S", help="The noise of a measurement, where 0.1 is 10%. [default: 0]")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Seeds every random choice. [default: 1]")] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="X", help="How far m1 / (2 m2) may be from 1 in the paper's methods. [default: 0.2]"),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Set a scenario key. --list-keys names them all."),
    ] = None,
    log: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the scanner's log and truth.csv here.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    format: Annotated[DataFormat, typer.Option(case_sensitive=False)] = DataFormat.table,
    output: Output = None,
    threads: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="How many threads to use. The result is the same.")
    ] = None,
    plot: Plot = None,
    before_epoch: BeforeEpoch = None,
    order: OrderName = None,
    list_keys: Annotated[bool, typer.Option("--list-keys", help="Only list the scenario keys.")] = False,
) -> None:
    """Simulate the whole network in closed loop. This is the paper's Algorithm 1."""
    names = _names(methods)
    from diprober.commands import simulate as simulating
    from diprober.commands.overwrite_guard import check_output
    from estimator.files.settings import normal_key
    from sim.flow.scenario import build_scenario, read_scenario_keys

    if list_keys:
        emit(simulating.keys_text(), output)
        return

    values: dict[str, Any] = read_scenario_keys(scenario) if scenario else {}
    values |= {normal_key(key): value for key, value in _assignments(settings)}
    options = {
        "network": network,
        "conditions": conditions,
        "load": load,
        "epochs": epochs,
        "clients": clients,
        "noise": noise,
        "seed": seed,
        "tolerance": tolerance,
    }
    chosen = build_scenario(values | {key: value for key, value in options.items() if value is not None})
    if output and report and output.resolve() == report.resolve():
        raise InputError("--output and --report name one file, so the report would replace the results. Name two.")
    for path, kind in ((output, format.value), (report, "html"), (log and log / "truth.csv", "csv")):
        check_output(path, kind, [scenario, chosen.network])
    if chosen.tolerance != DEFAULT_TOLERANCE and not report and any(unused_options(names, ["tolerance"])):
        logger.warning("tolerance has no effect on %s", " or ".join(names))
    kept: list[Any] = []
    outcomes = simulating.run_methods(
        chosen,
        simulating.named_methods(names),
        threads or available_cores(),
        log,
        kept if report else None,
        before_epoch,
        order,
    )
    if format is DataFormat.json:
        emit(simulating.outcomes_json(chosen, outcomes), output)
    else:
        emit((simulating.outcomes_csv if format is DataFormat.csv else simulating.outcomes_table)(outcomes), output)
    if report:
        from diprober.report.sources import simulation_report

        emit(simulation_report(chosen, kept, outcomes, names[0]), report)
    if plot:
        logger.info("Drew %s in %s", ", ".join(outcomes.plot(plot)), plot)


@commands.command(
    epilog=example(
        "sweep examples/noisy.toml --method diprober-net --method diprober-wh --seeds 5 -o sweep.csv",
        "sweep --set scale=0.05 --method plain --method mine.py:Kalman --set method.drift=0.01,0.1 --plot figures",
    )
)
def sweep(
    scenarios: Annotated[
        list[Path] | None, typer.Argument(metavar="[SCENARIO]...", help="TOML scenario files.", show_default=False)
    ] = None,
    methods: Methods = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=A,B,C", help="A scenario key or method.PARAMETER, and the values to try."),
    ] = None,
    seeds: Seeds = 5,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="The table to write. Finished runs are kept in FILE.runs."),
    ] = Path("sweep.csv"),
    jobs: Jobs = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    plot: Plot = None,
    each_epoch: Annotated[bool, typer.Option("--each-epoch", help="Keep rows for every epoch in the table.")] = False,
    before_epoch: BeforeEpoch = None,
    order: OrderName = None,
) -> None:
    """Compare methods over scenarios, settings and seeds. It writes one table, and resumes if it is run again."""
    names = _names(methods)
    from diprober.commands.sweep import SweepOptions, summary_text, sweep_over

    values = {
        key: [_typed(key, each) for each in dict.fromkeys(map(str.strip, text.split(",")))]
        for key, text in _assignments(settings)
    }
    if len(values) < len(settings or ()):
        raise InputError("--set names a key twice. Give all its values at once, as in noise=0,0.1.")
    if not scenarios and not values:
        raise InputError("Give a scenario file, or --set KEY=A,B,C.")
    keys = {key: each[0] for key, each in values.items() if len(each) == 1}
    grid = {key: each for key, each in values.items() if key not in keys}
    options = SweepOptions(seeds, output, jobs, dask, each_epoch, before_epoch, order)
    found = sweep_over(scenarios or [], keys, grid, names, options)
    if str(output) == "-":
        emit(found.csv())
    else:
        emit(summary_text(found))
        logger.info("Wrote %s", output)
    if plot:
        logger.info("Drew %s in %s", ", ".join(found.plot(plot)), plot)


@commands.command(epilog=example("reproduce --out paper", "reproduce --scale 0.1 --seeds 1"))
def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures and tables go.")] = Path("reproduction"),
    seeds: Seeds = 5,
    scale: Annotated[float, typer.Option(metavar="X", help="A fraction of the paper's size, for a quick look.")] = 1.0,
    epochs: Annotated[int, typer.Option(metavar="N", help="How many epochs to simulate.")] = 50,
    jobs: Jobs = None,
) -> None:
    """Reproduce the paper's figures. It prints our results beside the paper's claims."""
    from diprober.paper.reproduction import reproduce as run
    from sim.flow.scenario import Scenario

    emit(run(out, Scenario(scale=scale, epochs=epochs), seeds, jobs or available_cores()))
