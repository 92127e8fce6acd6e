"""Keeps a command's output from destroying one of its inputs, measurements, or an authority's bandwidth file."""

import contextlib
import logging
import os
from collections.abc import Iterable
from pathlib import Path

from estimator.dirspec.consensus import is_consensus
from estimator.errors import InputError
from estimator.files.reading import STANDARD_INPUT, files_under, sources_in
from estimator.inputs.loading import kind_of_measurements
from estimator.log.writer import is_log_name
from estimator.v3bw.reader import is_bandwidth_file

logger = logging.getLogger(__name__)

_SUFFIXES = {".csv": "csv", ".json": "json", ".v3bw": "v3bw", ".html": "html", ".htm": "html"}
_NEVER_WRITTEN = {".jsonl", ".tsv", ".xlsx", ".xls", ".ods", ".pdf", ".png", ".toml", ".gz", ".xz", ".bz2", ".zip"}
_FORMAT_NAMES = {"table": "a text table", "csv": "CSV", "json": "JSON", "v3bw": "a bandwidth file", "html": "HTML"}


def check_output(output: Path | None, format: str, inputs: Iterable[str | Path | None] = ()) -> None:
    """Call it before the work begins. Whether one bandwidth file may replace another is for `publishing` to say."""
    if output is None or str(output) == STANDARD_INPUT:
        return
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file in it.")
    if is_log_name(output.name):
        raise InputError(f"{output} is the name of a day's log. Choose another name.")
    if output.is_file():
        _check_apart(output, format, [str(path) for path in inputs if path and "\0" not in str(path)])
        kind = _precious_kind(output)
        if kind and not (kind == _FORMAT_NAMES["v3bw"] and format == "v3bw"):
            cure = (
                "Write to another file, or add --format v3bw"
                if kind == _FORMAT_NAMES["v3bw"]
                else "Write to another file"
            )
            raise InputError(f"{output} is {kind}, and would be lost. {cure}.")
    suffix = output.suffix.lower()
    if suffix in _NEVER_WRITTEN or _SUFFIXES.get(suffix, format) != format:
        logger.warning("%s will hold %s, which its name does not suggest", output, _FORMAT_NAMES[format])


def _check_apart(output: Path, format: str, inputs: list[str]) -> None:
    """In a folder of inputs, a file may be replaced only if it is named like an earlier output."""
    is_named_like_an_output = output.suffix.lower() in (f".{format}", ".txt") and output.name != "truth.csv"
    for given in inputs:
        with contextlib.suppress(OSError):
            if output.samefile("/dev/stdin" if given == STANDARD_INPUT else given):
                raise InputError(f"{output} is one of the inputs, and would be lost. Write to another file.")
        if os.path.isdir(given) and not is_named_like_an_output and _lies_in(output, given):
            raise InputError(f"{output} lies among the inputs in {given}, and would be lost. Write elsewhere.")


def _lies_in(file: Path, folder: str) -> bool:
    """Also if the folder only has a link to it."""
    is_inside = file.resolve().is_relative_to(Path(folder).resolve())
    return is_inside or any(each.exists() and file.samefile(each) for each in files_under(folder))


def _precious_kind(path: Path) -> str:
    """The kind of data in the file or, for an archive, in its first member that must not be overwritten."""
    with contextlib.suppress(InputError):  # Such as an earlier report, whose data are one long line.
        for source in sources_in(path):
            start = next(source.blocks, b"")[: 2**16]
            text = start.decode(errors="ignore")
            if is_consensus(text):
                return "a consensus or a vote"
            if kind := _FORMAT_NAMES["v3bw"] if is_bandwidth_file(text) else kind_of_measurements(start):
                return f"an archive that holds {kind}" if source.is_in_archive else kind
    return ""
