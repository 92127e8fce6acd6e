"""Writes a simulation's pairs in the prober's log format."""

import math
from pathlib import Path

import numpy as np

from estimator.errors import InputError
from estimator.files.tables import csv_text
from estimator.files.writing import write_atomically
from estimator.log.record import Record
from estimator.log.writer import LogWriter, log_files
from estimator.pairs import CLASS_NAMES, Mark, Pairs
from sim.flow.network.population import Population
from sim.flow.network.relays import nicknames_of
from sim.flow.results import Snapshot

# The log names these marks, and the others follow from its fields.
_NAMED = (Mark.DISAGREE | Mark.UNSETTLED | Mark.LIMITED).value
_MARK_NAMES = [tuple(str(mark.name).lower() for mark in Mark(bits)) for bits in range(_NAMED + 1)]


class Recorder:
    def __init__(self, folder: Path, relays: Population) -> None:
        if log_files(folder):
            raise InputError(f"{folder} already holds a log, and two runs would mix. Choose an empty folder.")
        self._writer = LogWriter(folder, durable=False)
        self._relays, self._nicknames = relays, nicknames_of(relays.fingerprints)
        self._last_capacity, self._classes = (
            np.full(len(relays.fingerprints), np.nan),
            np.zeros(len(relays.fingerprints), int),
        )

    def write(self, pairs: Pairs, records: list[Record]) -> None:
        """Takes an epoch's pairs, and the scanner's records if there was a scanner."""
        relays = self._relays
        logged = np.isin(relays.identity, pairs.relay)
        self._last_capacity[relays.identity[logged]] = relays.capacity[logged]
        self._classes[relays.identity] = relays.classes
        records = records or self._records_of(pairs)
        for record in records:
            record.nickname = self._nicknames.get(record.fingerprint, "")
        self._writer.append(records)
        self._writer.close()

    def _records_of(self, pairs: Pairs) -> list[Record]:
        names = ("epoch", "time", "m2", "first", "width", "weight", "observed")
        columns = {name: getattr(pairs, name).tolist() for name in names} | {
            "fingerprint": [pairs.fingerprints[relay] for relay in pairs.relay.tolist()],
            "marks": [_MARK_NAMES[bits & _NAMED] for bits in pairs.marks.tolist()],
            **{
                name: [None if math.isnan(rate) else rate for rate in getattr(pairs, name).tolist()]
                for name in ("m1", "advertised", "relayed")
            },
            **dict(zip(("p_guard", "p_middle", "p_exit"), pairs.p.T.tolist(), strict=True)),
        }
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        listed = int(self._relays.is_listed.sum())
        return [Record(v=1, type="pair", consensus_relays=listed, **row) for row in rows]

    def write_truth(self, final: Snapshot) -> None:
        """A relay that has left keeps the capacity that it had at its last pair."""
        capacity, is_present = self._last_capacity, np.isin(np.arange(len(self._classes)), final.identity)
        capacity[final.identity], self._classes[final.identity] = final.truth, final.classes
        rows = (
            (final.names[relay], float(capacity[relay]), CLASS_NAMES[self._classes[relay]], int(is_present[relay]))
            for relay in np.flatnonzero(np.isfinite(capacity)).tolist()
        )
        write_atomically(
            self._writer.folder / "truth.csv", csv_text(("fingerprint", "capacity", "class", "present"), rows)
        )
