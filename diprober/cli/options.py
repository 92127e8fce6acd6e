"""Options and output that several commands share."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from estimator.errors import DiProberError
from estimator.methods.names import DEFAULT_METHOD, METHODS

if TYPE_CHECKING:
    from diprober.text.layout import Text

_METHODS = f"One of {', '.join(METHODS)}, or your own as file.py:Class."
Method = Annotated[str, typer.Option(metavar="NAME", help=_METHODS)]
MethodName = Annotated[str | None, typer.Option(metavar="NAME", help=f"{_METHODS} [default: {DEFAULT_METHOD}]")]
OrderName = Annotated[str | None, typer.Option(metavar="FILE:CLASS", help="Your own order of visits.")]
Reports = Annotated[
    bool | None,
    typer.Option("--reports/--no-reports", help="Use the traffic that relays report. [default: yes, or as configured]"),
]
ConfigFile = Annotated[Path | None, typer.Option("--config", metavar="FILE", help="DiProber's TOML, or an sbws.ini.")]
Traffic = Annotated[
    str | None,
    typer.Option(metavar="RATE", help="All clients' traffic, once for each path, such as 18GB/s. [default: inferred]"),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="Seeds every random choice.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
]


class DataFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def example(*commands: str) -> str:
    """An epilog; the backspace keeps its lines from being rewrapped."""
    return "\b\nExample:\n" + "\n".join(f"  diprober {command}" for command in commands)


def emit(result: "str | Text", output: Path | None = None) -> None:
    """Writes a result to the file `output`, or else to standard output."""
    from diprober.text.layout import plain, show

    if not isinstance(result, str) and not output and is_terminal():
        from rich.console import Console

        show(result, Console())
        return
    text = result if isinstance(result, str) else plain(result)
    if output is None or str(output) == "-":
        _write_to_standard_output(text)
    else:
        from estimator.files.writing import write_atomically

        write_atomically(output, text)


def is_terminal() -> bool:
    return sys.stdout is not None and sys.stdout.isatty()


def _write_to_standard_output(text: str) -> None:
    if sys.stdout is None:
        raise DiProberError("Standard output is closed, so the result has nowhere to go. Redirect it to a file.")
    try:
        sys.stdout.buffer.write(text.encode(errors="replace"))
        sys.stdout.flush()
    except OSError as error:
        # Python would try again as it exits, and complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # The reader has had enough, as `head` does, and needs no message.
            raise typer.Exit(1) from None
        raise DiProberError(f"Cannot write to standard output: {error.strerror}. Fix that, or use --output.") from None
