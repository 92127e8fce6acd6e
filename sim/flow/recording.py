"""Writes a simulation's pairs in the prober's log format."""

from pathlib import Path

import numpy as np

from estimator.errors import InputError
from estimator.formats.files import write_atomically
from estimator.formats.log_writer import LogWriter, log_files
from estimator.formats.record import Record
from estimator.formats.table import csv_text
from estimator.pairs import CLASS_NAMES, Mark, Pairs
from sim.flow.population import Population
from sim.flow.results import Snapshot

_MARK_NAMES = [tuple(str(m.name).lower() for m in Mark if m & bits) for bits in range(Mark.LIVE)]
_NO_RATE_LIMIT = 2.0**30  # tor's default BandwidthRate.


class Recorder:
    def __init__(self, folder: Path, relays: Population, width: int = 1) -> None:
        if log_files(folder):
            raise InputError(f"{folder} already holds a log, and two runs would mix. Choose an empty folder.")
        self._writer = LogWriter(folder, durable=False)
        self._relays, self._width = relays, width

    def write(self, pairs: Pairs) -> None:
        advertised = np.full(len(pairs.fingerprints), None)
        if (limits := self._relays.rate_limit) is not None:
            advertised[self._relays.identity] = np.where(np.isinf(limits), _NO_RATE_LIMIT, limits.round())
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
            advertised[pairs.relay],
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
                advertised=limit,
                width=self._width,
                consensus_relays=len(self._relays),
            )
            for relay, epoch, time, p, m1, m2, first, marks, weight, observed, limit in zip(
                *(c.tolist() for c in columns), strict=True
            )
        )
        self._writer.close()

    def write_truth(self, final: Snapshot) -> None:
        rows = zip(final.fingerprints, final.truth.tolist(), (CLASS_NAMES[c] for c in final.classes), strict=True)
        write_atomically(
            self._writer.folder / "truth.csv", csv_text(("fingerprint", "capacity", "class"), sorted(rows))
        )
