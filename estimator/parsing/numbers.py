"""Numbers as spreadsheets write them, in any locale."""

import math
import re
from collections.abc import Iterable

from estimator.errors import AmbiguousError, InputError, quoted

_SPACERS = str.maketrans({**dict.fromkeys(" \u00a0\u202f\u2009'\u2019_", ""), "\u2212": "-"})
# Such as 1,234 or 12.500: the mark could be a decimal mark, or could group thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the first unambiguous cell shows, if there is one."""
    for cell in cells:
        text = cell.translate(_SPACERS)
        last = max(text.rfind("."), text.rfind(","))
        if last >= 0 and not _EITHER.fullmatch(text) and text[last - 1 : last].isdigit():
            return _OTHER[text[last]] if _GROUPED[text[last]].fullmatch(text) else text[last]
    return None


def parse_number(cell: str, mark: str | None) -> float:
    """A finite number. `mark` is the file's decimal mark, or None if nothing in the file tells."""
    try:
        value = float(cell) if mark == "." else _localised(cell, mark)
    except ValueError:
        value = _localised(cell, mark)
    if not math.isfinite(value):
        raise InputError(f"{quoted(cell)} is not a finite number")
    return value


def _localised(cell: str, mark: str | None) -> float:
    text = cell.translate(_SPACERS)
    if text.endswith("%") and text.count("%") == 1:
        return _localised(text[:-1], mark) / 100
    if _EITHER.fullmatch(text):
        if mark is None:
            raise AmbiguousError(
                f"{quoted(cell)} is ambiguous: its mark could be decimal or group thousands. "
                "Save the numbers without thousands separators, or with another number of decimals"
            )
    else:
        mark = decimal_mark([text]) or mark or "."
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    try:
        return float(f"{whole}.{fraction}" if point else whole)
    except ValueError:
        raise InputError(f"{quoted(cell)} is not a number" if text else "the cell is empty") from None
