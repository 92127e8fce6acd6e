"""Options and output that several commands share."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from estimator.methods.names import METHODS

Method = Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")]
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


def emit(text: str, output: Path | None = None) -> None:
    if output is None or str(output) == "-":
        sys.stdout.buffer.write(text.encode(errors="replace"))
        sys.stdout.flush()
    else:
        from estimator.files.documents import write_atomically

        write_atomically(output, text)
