"""simulate, sweep and reproduce."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from diprober.cli.options import DataFormat, Output, emit, example
from estimator.errors import InputError
from estimator.methods.names import DEFAULT_METHOD, DEFAULT_TOLERANCE, SIMULATED_METHODS, check_method
from estimator.methods.unused_options import unused_options
from estimator.threads import available_cores

logger = logging.getLogger(__name__)

commands = typer.Typer()


Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method", metavar="NAME", help=f"Repeat it to compare: {', '.join(SIMULATED_METHODS)}, all, or module:Class."
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="How many runs at once. [default: every core]"),
]
Seeds = Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="How many seeds.")]


def _names(methods: list[str] | None) -> list[str]:
    given = [name for item in methods or [DEFAULT_METHOD] for name in item.split(",")]
    named = [name if ":" in name else check_method(name, SIMULATED_METHODS) for name in given if name != "all"]
    return list(dict.fromkeys([*SIMULATED_METHODS * ("all" in given), *named]))


def _assignments(settings: list[str] | None) -> Iterator[tuple[str, str]]:
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as noise=0.1, not {setting!r}.")
        yield key, value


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
            help="The paper's, one like that of 2026, a consensus, or a table of capacities.",
        ),
    ] = None,
    conditions: Annotated[
        str | None,
        typer.Option(metavar="ideal|internet", help="Sets many keys, which others override. [default: ideal]"),
    ] = None,
    load: Annotated[
        str | None, typer.Option(metavar="full|under", help="Greedy or capped clients. [default: full]")
    ] = None,
    methods: Methods = None,
    epochs: Annotated[int | None, typer.Option(metavar="N", help="[default: 50]")] = None,
    clients: Annotated[float | None, typer.Option(metavar="N", help="Mean number of flows. [default: 1e6]")] = None,
    noise: Annotated[
        float | None, typer.Option(metavar="S", help="Measurement noise; 0.1 is 10%. [default: 0]")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="[default: 1]")] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="X", help="The paper's test of m1 = 2 m2; 0 is exact. [default: 0.2]")
    ] = None,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any scenario key.")] = None,
    log: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the prober's log and truth.csv here.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write an HTML report.")] = None,
    format: Annotated[DataFormat, typer.Option(case_sensitive=False)] = DataFormat.table,
    output: Output = None,
    threads: Annotated[
        int | None, typer.Option(min=1, max=256, metavar="N", help="Changes the speed, never the result.")
    ] = None,
) -> None:
    """Simulate the whole network in closed loop. This is the paper's Algorithm 1."""
    names = _names(methods)
    from estimator.files.settings import normal_key
    from sim.flow.scenario import build_scenario, read_scenario_keys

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

    from diprober.commands import simulate as simulating
    from diprober.commands.overwrite_guard import check_output
    from diprober.commands.sweep import named_methods

    if report and ":" in names[0]:
        raise InputError("--report explains the first method, which must be a built-in one. Put one first.")
    if output and report and output.resolve() == report.resolve():
        raise InputError("--output and --report name one file, so the report would replace the results. Name two.")
    for path, kind in ((output, format.value), (report, "html"), (log and log / "truth.csv", "csv")):
        check_output(path, kind, [scenario, chosen.network])
    if chosen.tolerance != DEFAULT_TOLERANCE and not report and any(unused_options(names, ["tolerance"])):
        logger.warning("tolerance has no effect on %s", " or ".join(names))
    kept: list[Any] = []
    outcomes = simulating.run_methods(
        chosen, named_methods(names), threads or available_cores(), log, kept if report else None
    )
    if format is DataFormat.json:
        emit(simulating.outcomes_json(chosen, outcomes), output)
    else:
        emit((simulating.outcomes_csv if format is DataFormat.csv else simulating.outcomes_table)(outcomes), output)
    if report:
        from diprober.report.sources import simulation_report

        emit(simulation_report(chosen, kept, outcomes), report)


@commands.command(
    epilog=example(
        "sweep examples/noisy.toml --method diprober-net --method diprober-wh --seeds 5 -o sweep.csv",
        "sweep --set scale=0.05 --set noise=0,0.1,0.2 --method plain --method mine:MyEstimator",
    )
)
def sweep(
    scenarios: Annotated[
        list[Path] | None, typer.Argument(metavar="[SCENARIO]...", help="TOML scenario files.", show_default=False)
    ] = None,
    methods: Methods = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=A,B,C", help="A scenario key, and the values to try.")
    ] = None,
    seeds: Seeds = 5,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Finished runs are kept in FILE.runs.")
    ] = Path("sweep.csv"),
    jobs: Jobs = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
) -> None:
    """Run scenarios x settings x methods x seeds into one tidy table. Run it again to resume."""
    names = _names(methods)
    from diprober.commands.sweep import sweep_over

    values = {key: list(dict.fromkeys(map(str.strip, text.split(",")))) for key, text in _assignments(settings)}
    if len(values) < len(settings or ()):
        raise InputError("--set names a key twice. Give all its values at once, as in noise=0,0.1.")
    if not scenarios and not values:
        raise InputError("Give a scenario file, or --set KEY=A,B,C.")
    keys = {key: each[0] for key, each in values.items() if len(each) == 1}
    grid = {key: each for key, each in values.items() if key not in keys}
    found = sweep_over(scenarios or [], keys, grid, names, seeds, output, jobs, dask)
    if str(output) == "-":
        emit(found.csv())
    else:
        logger.info("Wrote %s", output)


@commands.command(epilog=example("reproduce --out paper", "reproduce --scale 0.1 --seeds 1"))
def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures and tables go.")] = Path("reproduction"),
    seeds: Seeds = 5,
    scale: Annotated[float, typer.Option(metavar="X", help="A fraction of the paper's size, for a quick look.")] = 1.0,
    epochs: Annotated[int, typer.Option(metavar="N")] = 50,
    jobs: Jobs = None,
) -> None:
    """Reproduce the paper's figures. Prints our results beside its claims."""
    from diprober.paper.reproduction import reproduce as run
    from sim.flow.scenario import Scenario

    emit(run(out, Scenario(scale=scale, epochs=epochs), seeds, jobs or available_cores()))
