"""Joins the commands, and turns errors into messages and exit statuses."""

import logging
import signal
import sys
from typing import Annotated, TextIO

import typer

from diprober.cli import estimating, scanning, simulating, testnet
from diprober.cli.options import emit, example
from estimator.errors import DiProberError, InputError
from estimator.files.values import printable
from estimator.progress import Progress

app = typer.Typer(
    help="Measure the capacity of Tor relays with two overlapping downloads.",
    epilog=example("demo"),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for commands in (testnet.commands, scanning.commands, estimating.commands, simulating.commands):
    app.registered_commands += commands.registered_commands
app.add_typer(testnet.group, name="testnet")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        emit(f"diprober {version('diprober')}\n")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show warnings and errors only.")] = False,
) -> None:
    if not quiet:
        Progress.show_bars()
    handler = _StandardError()
    handler.setFormatter(_Formatter())
    for package in ("diprober", "sim", "prober", "estimator"):
        logging.getLogger(package).handlers = [handler]
        logging.getLogger(package).setLevel(logging.WARNING if quiet else logging.INFO)


class _StandardError(logging.StreamHandler[TextIO]):
    def emit(self, record: logging.LogRecord) -> None:
        # While a progress bar shows, sys.stderr is a stand-in that writes above it.
        self.stream = sys.stderr
        super().emit(record)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return prefix + printable(record.message)


def _interrupt(number: int, frame: object) -> None:
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # A second signal must not cut the clean-up short.
        signal.signal(each, lambda number, frame: None)
    raise KeyboardInterrupt


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As under nohup.
        signal.signal(signal.SIGHUP, _interrupt)
    run(sys.argv[1:])


def run(arguments: list[str]) -> None:
    """Runs one command, and raises SystemExit with its exit status."""
    try:
        app(arguments, prog_name="diprober")
    except (DiProberError, OSError) as error:
        print("error:", "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("error: Out of memory. Use less input (--since, --until) or a smaller simulation.")
