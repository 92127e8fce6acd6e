"""demo, setup and testnet."""

import logging
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from diprober.cli.options import Method, Seed, emit, example
from estimator.errors import InputError
from estimator.methods.names import DEFAULT_METHOD, check_method
from sim.testnet import background, namespace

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
    under = "under"
    full = "full"


LoadOption = Annotated[Load, typer.Option(case_sensitive=False, help="Background clients: none, capped or greedy.")]
Relays = Annotated[int, typer.Option(min=6, max=60, metavar="N", help="How many shaped relays.")]
Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The network's folder.")]


@commands.command(epilog=example("demo --load idle --epochs 2"))
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the results go.")] = Path("diprober-demo"),
    load: LoadOption = Load.under,
    epochs: Annotated[int, typer.Option(min=1, metavar="N", help="Each takes about 35 s.")] = 3,
    relays: Relays = 12,
    seed: Seed = 1,
    method: Method = DEFAULT_METHOD,
) -> None:
    """Measure a private network of real tor relays. Prints the estimates beside the truth."""
    method = check_method(method)
    namespace.isolate()
    from diprober.demo import run_demo

    emit(run_demo(out, load.value, epochs, relays, seed, method))
    logger.info("The results are in %s; open %s to see why", out, out / "report.html")


@commands.command(epilog=example("setup"))
def setup() -> None:
    """Unpack tor and iproute2 if they are missing. For Debian and Ubuntu; needs no root."""
    from sim.testnet.install import install_missing

    install_missing()


@group.command(epilog=example("testnet start --load under"))
def start(folder: Folder = Path("testnet"), load: LoadOption = Load.idle, relays: Relays = 12, seed: Seed = 1) -> None:
    """Start the network in the background."""
    logger.info("Starting the network; its first consensus takes about 25 s")
    background.start(folder, [f"--load={load}", f"--relays={relays}", f"--seed={seed}"])
    logger.info(
        "Ready. %s configures a scanner for it, and %s has the truth",
        folder / "scanner.toml",
        folder / "truth.csv",
    )


@group.command(epilog=example("testnet hold --load full"))
def hold(folder: Folder = Path("testnet"), load: LoadOption = Load.idle, relays: Relays = 12, seed: Seed = 1) -> None:
    """Run the network in the foreground, until Ctrl-C."""
    namespace.isolate()
    from diprober.held_network import hold_network

    hold_network(folder, load.value, relays, seed)


@group.command(epilog=example("testnet run -- diprober scan --config testnet/scanner.toml --epochs 1"))
def run(command: list[str], folder: Folder = Path("testnet")) -> None:
    """Run a command inside the network's namespace."""
    inside = background.command_inside(folder, command)
    try:
        os.execvp(inside[0], inside)
    except OSError as error:
        raise InputError(f"Cannot run {inside[0]}: {error.strerror}.") from None


@group.command(epilog=example("testnet stop"))
def stop(folder: Folder = Path("testnet")) -> None:
    """Stop the network."""
    background.stop(folder)
