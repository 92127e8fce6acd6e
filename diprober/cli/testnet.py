"""demo, setup, shadow and testnet."""

import logging
import os
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from diprober.cli.options import Method, MethodName, Seed, emit, example
from estimator.errors import InputError, NotAllowedError
from estimator.methods.names import DEFAULT_METHOD, check_method
from sim.testnet import detached
from sim.testnet.conditions import Conditions, parse_conditions
from sim.testnet.links import namespace

logger = logging.getLogger(__name__)

commands = typer.Typer()
group = typer.Typer(
    help="Run the private network alone. Start it, run commands inside it, and stop it.",
    epilog=example(
        "testnet start",
        "testnet run -- diprober scan --config testnet/scanner.toml --epochs 1",
        "testnet stop",
    ),
    no_args_is_help=True,
)


class Load(StrEnum):
    idle = "idle"
    light = "light"
    under = "under"
    full = "full"


_LOAD_HELP = "The clients: none, too few to swamp a relay, paced to 60% of the capacity, or greedy."
LoadOption = Annotated[Load, typer.Option(case_sensitive=False, help=_LOAD_HELP)]
OptionalLoad = Annotated[
    Load | None, typer.Option(case_sensitive=False, help=f"{_LOAD_HELP} [default: idle; under with bursty users]")
]
ConditionNames = Annotated[
    str,
    typer.Option(
        metavar="ideal|internet|NAMES",
        help=f"internet stands for {', '.join(map(str, Conditions.INTERNET))}. Join names with commas, and add any of "
        f"{', '.join(map(str, ~Conditions.INTERNET))}; no-NAME takes one away.",
    ),
]
Relays = Annotated[int, typer.Option(min=6, max=60, metavar="N", help="How many relays to measure.")]
Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The network's folder.")]


@commands.command(epilog=example("demo", "demo --load under --epochs 3 --relays 12", "demo --conditions internet"))
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("diprober-demo"),
    load: LoadOption = Load.light,
    epochs: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="How many passes. [default: 1; 2 under heavier loads or conditions]"),
    ] = None,
    relays: Relays = 8,
    seed: Seed = 1,
    method: Method = DEFAULT_METHOD,
    conditions: ConditionNames = "ideal",
    or_ideal: Annotated[
        bool, typer.Option("--or-ideal", help="Where the system forbids the conditions, say so and use ideal ones.")
    ] = False,
) -> None:
    """Measure a small private network of real tor relays. It shows the estimates beside the truth."""
    method, chosen = check_method(method), parse_conditions(conditions)
    # Wrong weights swamp the slow relays, until a first pass has corrected them.
    epochs = epochs or (2 if chosen or load in (Load.under, Load.full) else 1)
    namespace.isolate()
    from diprober.commands.demo import Demo, run_demo

    wanted = Demo(out, load.value, epochs, relays, seed, method, chosen)
    try:
        emit(run_demo(wanted))
    except NotAllowedError as error:
        if not or_ideal:
            raise
        logger.warning("%s", str(error).removesuffix(" Or use --conditions ideal."))
        logger.warning("Going on under ideal conditions, where a single circuit can fill any relay")
        emit(run_demo(replace(wanted, conditions=Conditions.IDEAL)))


@commands.command(epilog=example("shadow tornet", "shadow tornet --observe --method kalman.py:Kalman"))
def shadow(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What `tornettools generate` wrote.")],
    method: MethodName = None,
    observe: Annotated[bool, typer.Option("--observe", help="Leave the authorities' weights as they are.")] = False,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the scanner starts. [default: 5 min after the users]")
    ] = None,
    stop: Annotated[str | None, typer.Option(metavar="TIME", help="When it stops. [default: with Shadow]")] = None,
) -> None:
    """Put the scanner into a Shadow experiment. It adds a destination too, and writes truth.csv."""
    from diprober.commands.shadow import prepare_experiment
    from estimator.files.values import parse_duration
    from sim.shadow.adding import Options

    times = [None if time is None else parse_duration(time) for time in (start, stop)]
    emit(prepare_experiment(folder, Options(method, observe, *times)))


@commands.command(epilog=example("setup"))
def setup() -> None:
    """Unpack tor and iproute2 if they are missing. It works on Debian and Ubuntu, and needs no root."""
    from sim.testnet.install import install_missing

    install_missing()


@group.command(epilog=example("testnet start --load under", "testnet start --conditions delay,rate-limits"))
def start(
    folder: Folder = Path("testnet"),
    load: OptionalLoad = None,
    relays: Relays = 12,
    seed: Seed = 1,
    conditions: ConditionNames = "ideal",
) -> None:
    """Start the network in the background."""
    chosen = parse_conditions(conditions)
    logger.info("Starting the network; its first consensus takes up to a minute")
    detached.start(
        folder,
        [f"--load={_or_default(load, chosen)}", f"--relays={relays}", f"--seed={seed}", f"--conditions={chosen}"],
    )
    logger.info(
        "Ready. %s configures a scanner for it, and %s has the truth",
        folder / "scanner.toml",
        folder / "truth.csv",
    )


@group.command(epilog=example("testnet hold --load full"))
def hold(
    folder: Folder = Path("testnet"),
    load: OptionalLoad = None,
    relays: Relays = 12,
    seed: Seed = 1,
    conditions: ConditionNames = "ideal",
) -> None:
    """Run the network in the foreground, until Ctrl-C."""
    chosen = parse_conditions(conditions)
    namespace.isolate()
    from diprober.commands.held_network import hold_network

    hold_network(folder, _or_default(load, chosen).value, relays, seed, chosen)


def _or_default(load: Load | None, conditions: Conditions) -> Load:
    return load or (Load.under if Conditions.BURSTY_USERS in conditions else Load.idle)


@group.command(epilog=example("testnet run -- diprober scan --config testnet/scanner.toml --epochs 1"))
def run(command: list[str], folder: Folder = Path("testnet")) -> None:
    """Run a command inside the network's namespace."""
    inside = detached.command_inside(folder, command)
    try:
        os.execvp(inside[0], inside)
    except OSError as error:
        raise InputError(f"Cannot run {inside[0]}: {error.strerror}.") from None


@group.command(epilog=example("testnet stop"))
def stop(folder: Folder = Path("testnet")) -> None:
    """Stop the network."""
    detached.stop(folder)
