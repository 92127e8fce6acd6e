"""Reads bandwidth files and authorities' votes, and sorts them into a series for each scanner."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.dirspec.consensus import Consensus, documents_in, is_consensus, is_vote, parse_network_status
from estimator.errors import InputError
from estimator.files.reading import BadRows, Source, check_relay_count, files_under, sources_in
from estimator.inputs.loading import kind_of_measurements
from estimator.pairs import EXIT, GUARD, MIDDLE
from estimator.progress import Progress
from estimator.v3bw.reader import is_bandwidth_file, parse_bandwidth_file
from estimator.v3bw.writer import SOFTWARE

logger = logging.getLogger(__name__)

_DATE_IN_A_NAME = re.compile(r"\d[\d_:T-]{5,}|latest")


@dataclass(frozen=True)
class Snapshot:
    """What one file or vote gives, in bytes/s."""

    time: float
    relays: Ints
    values: Floats
    network: int = 0
    """How many relays there were to measure, if it says."""
    is_voted: bool = True

    def spread(self, size: int) -> Floats:
        """By the relays' numbers, with NaN for those that it lacks."""
        values = np.full(size, np.nan)
        values[self.relays] = self.values
        return values


@dataclass
class Scanner:
    name: str
    software: str
    authority: str = ""
    series: list[Snapshot] = field(default_factory=list)
    """Oldest first."""
    is_from_a_log: bool = False


class Scanners:
    """`found` is in the order of the inputs. Relays are numbered as they first appear."""

    def __init__(self, strict: bool = False) -> None:
        self._bad_rows, self._found = BadRows(strict), dict[tuple[object, ...], Scanner]()
        self.numbers: dict[str, int] = {}
        self.nicknames: dict[str, str] = {}
        self.classes: dict[str, int] = {}
        self.unmeasured_weight = 20_000.0
        """What a relay gets that too few authorities have measured: the parameter maxunmeasuredbw."""
        self.measurements: list[Path] = []
        """The files that hold pairs, which are for an estimator to read."""
        self.notes: list[str] = []
        """A sentence for each input that has no column of its own."""
        self._with_a_twin: set[str] = set()
        self._flags_of = -1.0
        self._without_a_scanner: set[str] = set()

    @property
    def found(self) -> list[Scanner]:
        uses, seen = Counter(scanner.name for scanner in self._found.values()), Counter[str]()
        named = []
        for scanner in self._found.values():
            seen[scanner.name] += 1
            name = f"{scanner.name} {seen[scanner.name]}" if uses[scanner.name] > 1 else scanner.name
            named.append(replace(scanner, name=name, series=sorted(scanner.series, key=lambda each: each.time)))
        return named

    def read(self, paths: Iterable[str | Path]) -> None:
        files = {path: files_under(path) for path in paths}
        size = sum(file.stat().st_size for file in chain(*files.values()) if file.is_file())
        with Progress("Reading", size) as progress:
            for given, contents in files.items():
                were_read = [self._read_file(file, given, progress) for file in contents]
                if not any(were_read):
                    raise InputError(f"{given} holds no bandwidth file, vote, consensus or log. Give one of those.")
                if unread := [file.name for file, was_read in zip(contents, were_read, strict=True) if not was_read]:
                    named = ", ".join(unread[:3]) + (f" and {len(unread) - 3:,} more" if len(unread) > 3 else "")
                    self.note(f"No bandwidth file, vote or log could be read from {named} in {given}.")

    def note(self, sentence: str) -> None:
        logger.info("%s", sentence.removesuffix("."))
        self.notes.append(sentence)

    def snapshot(self, time: float, values: Mapping[str, float], network: int = 0, is_voted: bool = True) -> Snapshot:
        numbers = [self.numbers.setdefault(relay, len(self.numbers)) for relay in values]
        check_relay_count(len(self.numbers), "The input")
        return Snapshot(time, np.array(numbers, np.int32), np.array([*values.values()], float), network, is_voted)

    def _read_file(self, file: Path, given: str | Path, progress: Progress) -> bool:
        is_in_folder, is_known = file != Path(given), False
        try:
            for source in sources_in(file if is_in_folder else given, progress):
                start = next(source.blocks, b"")
                whole = replace(source, blocks=chain([start], source.blocks))
                text = start.decode()[: 2**16]
                if is_bandwidth_file(text):
                    self._add_file(whole, Path(given).name if is_in_folder or source.is_in_archive else "")
                elif is_consensus(text):
                    for document in documents_in(whole):
                        self._add_document(parse_network_status(document, source.name), is_vote(document), source.name)
                elif kind_of_measurements(start[: 2**16]):
                    self.measurements.append(file)
                else:
                    continue
                is_known = True
        except InputError as error:
            if not is_in_folder or self._bad_rows.is_strict:
                raise
            logger.warning("%s It is left out", error)
        return is_known

    def _add_file(self, source: Source, folder: str) -> None:
        """Without an authority's name, files are one series if they share a folder and a name but for its date."""
        file, path = parse_bandwidth_file(source.text(), source.name, self._bad_rows), Path(source.name)
        self.nicknames |= {relay: keys["nick"] for relay, keys in file.lines.items() if "nick" in keys}
        network = file.headers.get("number_consensus_relays", "")[:9]
        values = file.voted or file.weights
        snapshot = self.snapshot(file.timestamp, values, int(network) if network.isdecimal() else 0, bool(file.voted))
        name = f"{file.authority or folder or path.name} ({file.software})"
        stem = _DATE_IN_A_NAME.sub("", path.name)
        series = (path.parent, file.headers.get("scanner_country"), re.sub(r"\d", "", stem) if folder else stem)
        self._add(Scanner(name, file.software, file.authority), (file.software, *series), snapshot, source.name)

    def _add_document(self, document: Consensus, is_vote: bool, source: str) -> None:
        self.nicknames |= {relay.fingerprint: relay.nickname for relay in document.relays}
        kinds = np.where(document.is_exit, EXIT, np.where(document.flagged("Guard"), GUARD, MIDDLE)).tolist()
        classes = dict(zip((relay.fingerprint for relay in document.relays), kinds, strict=True))
        self.classes = self.classes | classes if document.valid_after >= self._flags_of else classes | self.classes
        self._flags_of = max(self._flags_of, document.valid_after)
        self.unmeasured_weight = 1000.0 * document.params.get("maxunmeasuredbw", int(self.unmeasured_weight // 1000))
        if not is_vote:
            return
        if not (measured := {r.fingerprint: r.measured for r in document.relays if r.measured is not None}):
            voter = document.voter or "an unnamed authority"
            if voter not in self._without_a_scanner:
                self.note(f"The vote of {voter} in {source} has no Measured= values, so it runs no scanner.")
            self._without_a_scanner.add(voter)
            return
        software, stamp = document.scanner.get("software", "vote"), document.scanner.get("timestamp", "")[:12]
        network = sum("Authority" not in relay.flags for relay in document.relays)
        snapshot = self.snapshot(int(stamp) if stamp.isdecimal() else document.valid_after, measured, network)
        self._add(
            Scanner(f"{document.voter or Path(source).name} ({software})", software, document.voter),
            (source,),
            snapshot,
            source,
        )

    def _add(self, scanner: Scanner, key: tuple[object, ...], snapshot: Snapshot, source: str) -> None:
        """An authority's vote and the file behind it are one scanner's. A copy counts once."""
        if scanner.authority:
            key = scanner.authority.lower(), scanner.software == SOFTWARE
        twin = next((each for each in self._found.setdefault(key, scanner).series if each.time == snapshot.time), None)
        if twin is None:
            self._found[key].series.append(snapshot)
        elif np.array_equal(twin.spread(len(self.numbers)), snapshot.spread(len(self.numbers)), equal_nan=True):
            return
        elif not scanner.authority:
            self._add(replace(scanner, series=[]), (*key, "another"), snapshot, source)
        elif scanner.authority not in self._with_a_twin:
            self._with_a_twin.add(scanner.authority)
            self.note(f"{source} is left out, since another input has the values of {scanner.authority} at that time.")
