"""Gives a result a short repr, a table in notebooks, and a pandas DataFrame."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from estimator.arrays import Array

Columns = Mapping[str, Array | Sequence[Any]]
_SHOWN_AT_EACH_END = 5


class Tabular(ABC):
    """Iterating gives a dict for each row, so `pandas.DataFrame` and `csv.DictWriter` take it as it is."""

    @abstractmethod
    def columns(self) -> Columns: ...

    @abstractmethod
    def _summary(self) -> str: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"

    def __iter__(self) -> Iterator[Any]:
        columns = self.columns()
        lists = (column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values())
        return (dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True))

    def to_frame(self) -> Any:
        """A pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise ImportError(
                "to_frame needs pandas: pip install pandas. columns() gives the same without it."
            ) from None
        return pandas.DataFrame(dict(self.columns()))

    def _repr_html_(self) -> str:
        columns = self.columns()
        count = min(map(len, columns.values()), default=0)
        rows: list[int | None] = list(range(count))
        if count > 2 * _SHOWN_AT_EACH_END + 1:
            rows = [*range(_SHOWN_AT_EACH_END), None, *range(count - _SHOWN_AT_EACH_END, count)]
        lines = [_row("th", list(columns))]
        lines += [_row("td", ["..." if row is None else each[row] for each in columns.values()]) for row in rows]
        return f"<p>{html.escape(f'{type(self).__name__}: {self._summary()}')}</p><table>{''.join(lines)}</table>"


def _row(tag: str, cells: list[Any]) -> str:
    texts = ((f"{c:.0f}" if abs(c) >= 1000 else f"{c:.4g}") if isinstance(c, float) else str(c) for c in cells)
    return f"<tr>{''.join(f'<{tag}>{html.escape(text[:100])}</{tag}>' for text in texts)}</tr>"
