"""Keeps a command's output from destroying one of its inputs, measurements, or an authority's bandwidth file."""

import logging
from collections.abc import Iterable
from pathlib import Path

from estimator.dirspec.consensus import is_consensus
from estimator.errors import InputError
from estimator.files.documents import decode, line_blocks
from estimator.files.folders import files_under
from estimator.files.unpacking import STANDARD_INPUT
from estimator.loading.inputs import kind_of_measurements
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
        if any(Path(path).is_file() and output.samefile(path) for path in inputs if path):
            raise InputError(f"{output} is one of the inputs, and would be lost. Write to another file.")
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


def with_contents(paths: Iterable[str | Path]) -> list[Path]:
    """For inputs of which every file in a folder is read."""
    return [file for path in paths for file in files_under(path)]


def _precious_kind(path: Path) -> str:
    try:
        start = next(line_blocks(path), b"")[: 2**16]
    except InputError:  # Such as an earlier report, whose data are one long line.
        return ""
    text = decode(start)
    if is_consensus(text):
        return "a consensus or a vote"
    return _FORMAT_NAMES["v3bw"] if is_bandwidth_file(text) else kind_of_measurements(start)
