"""Writes a simulation's pairs in the prober's log format."""

from pathlib import Path

from estimator.errors import InputError
from estimator.formats.files import write_atomically
from estimator.formats.log_writer import LogWriter, log_files
from estimator.formats.record import Record
from estimator.formats.table import csv_text
from estimator.pairs import CLASS_NAMES, Mark, Pairs
from sim.flow.results import Snapshot

_MARK_NAMES = [tuple(str(m.name).lower() for m in Mark if m & bits) for bits in range(Mark.LIVE)]


class Recorder:
    def __init__(self, folder: Path, network_size: int) -> None:
        if log_files(folder):
            raise InputError(f"{folder} already holds a log, and two runs would mix. Choose an empty folder.")
        self._writer = LogWriter(folder, durable=False)
        self._network_size = network_size

    def write(self, pairs: Pairs) -> None:
        columns = (
            pairs.relay,
            pairs.epoch,
            pairs.time,
            pairs.p,
            pairs.m1,
            pairs.m2,
            pairs.first,
            pairs.marks,
            pairs.weight,
            pairs.observed,
        )
        self._writer.append(
            Record(
                v=1,
                type="pair",
                time=time,
                epoch=epoch,
                fingerprint=pairs.fingerprints[relay],
                p_guard=p[0],
                p_middle=p[1],
                p_exit=p[2],
                m1=m1,
                m2=m2,
                first=first,
                marks=_MARK_NAMES[marks],
                weight=weight,
                observed=observed,
                consensus_relays=self._network_size,
            )
            for relay, epoch, time, p, m1, m2, first, marks, weight, observed in zip(
                *(c.tolist() for c in columns), strict=True
            )
        )
        self._writer.close()

    def write_truth(self, final: Snapshot) -> None:
        rows = zip(final.fingerprints, final.truth.tolist(), (CLASS_NAMES[c] for c in final.classes), strict=True)
        write_atomically(
            self._writer.folder / "truth.csv", csv_text(("fingerprint", "capacity", "class"), sorted(rows))
        )
