"""Text with tables in it. A terminal gets them from Rich, and a file or a pipe gets plain columns."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from estimator.files.values import printable

if TYPE_CHECKING:
    import rich.console


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1
    """So many columns are set flush left, and the others flush right."""


Text = Sequence[str | Table]
"""Each string is whole lines."""


def plain(text: Text) -> str:
    return "".join(part if isinstance(part, str) else _in_columns(part) for part in text)


def _in_columns(table: Table) -> str:
    """Rich would take seconds over the public network's relays, and wrap their lines."""
    rows = [[printable(cell) for cell in row] for row in (table.headings, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    pads = [str.ljust if column < table.text_columns else str.rjust for column in range(len(widths))]
    lines = ("  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in rows)
    return "".join(line.rstrip() + "\n" for line in lines)


def show(text: Text, console: "rich.console.Console") -> None:
    """Cells are never markup, since relays choose their own names. One that is too wide is folded, and never cut."""
    import rich.box
    import rich.table
    import rich.text

    for part in text:
        if isinstance(part, str):
            console.out(part, end="", highlight=False)
            continue
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for column, heading in enumerate(part.headings):
            is_text = column < part.text_columns
            table.add_column(
                rich.text.Text(printable(heading)), justify="left" if is_text else "right", overflow="fold"
            )
        for row in part.rows:
            table.add_row(*(rich.text.Text(printable(cell)) for cell in row))
        console.print(table)


def to_json(value: object) -> str:
    return json.dumps(finite(value), indent=2, allow_nan=False) + "\n"


def finite(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, Mapping):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
