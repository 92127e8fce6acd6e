"""Puts figures into the manual. Each stands between the comments <!--name--> and <!--/-->, which readers do not see."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from estimator.errors import DiProberError
from estimator.files.writing import write_atomically

ROOT = Path(__file__).resolve().parent.parent
IMAGES = ROOT / "docs" / "img"
_FIGURE = re.compile(r"<!--([a-z0-9-]+)-->.*?<!--/-->", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *rows))
    return "\n".join(["", first, "|---" * len(header) + "|", *rest, "", ""])


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted((root / "docs").glob("*.md"))]


def figure_names(root: Path = ROOT) -> set[str]:
    return {name for page in pages(root) for name in _FIGURE.findall(page.read_text())}


def write_figures(figures: Mapping[str, str], root: Path = ROOT) -> None:
    def filled(place: re.Match[str]) -> str:
        return f"<!--{place[1]}-->{figures[place[1]]}<!--/-->" if place[1] in figures else place[0]

    for name, text in figures.items():
        print(f"{name}: {text}", flush=True)
    for page in pages(root):
        write_atomically(page, _FIGURE.sub(filled, page.read_text()))
    if missing := sorted(figures.keys() - figure_names(root)):
        raise DiProberError(f"No page has a place for {', '.join(missing)}. Add <!--{missing[0]}--><!--/--> to one.")
