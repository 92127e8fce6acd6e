"""Reads sbws's result files (version 4), which hold one rate for each measurement."""

from collections.abc import Iterable
from typing import Annotated

import msgspec
import numpy as np

from estimator.errors import InputError
from estimator.files.reading import BadRows
from estimator.files.times import MAX_TIME
from estimator.files.values import parse_fingerprint
from estimator.interface import MAX_RATE
from estimator.log.measurements import Collector
from estimator.log.reader import parse_json
from estimator.log.record import Record
from estimator.pairs import Pairs

_VERSION = 4
_CAUSES = {"error-circ": "circuit", "error-stream": "stream", "error-second-relay": "no-helper"}
_Rate = Annotated[float, msgspec.Meta(ge=0, le=MAX_RATE)]


class _Download(msgspec.Struct):
    amount: Annotated[float, msgspec.Meta(ge=1, le=MAX_RATE)]
    duration: Annotated[float, msgspec.Meta(ge=1e-6, le=1e6)]


class _Result(msgspec.Struct):
    version: int
    type: str
    time: Annotated[float, msgspec.Meta(ge=0, le=MAX_TIME)]
    fingerprint: str
    nickname: str = ""
    master_key_ed25519: str | None = None
    msg: str | None = None
    downloads: list[_Download] = []
    relay_average_bandwidth: _Rate | None = None
    relay_burst_bandwidth: _Rate | None = None
    relay_observed_bandwidth: _Rate | None = None
    consensus_bandwidth: _Rate | None = None
    consensus_bandwidth_is_unmeasured: bool | None = None


def is_sbws_results(start: bytes) -> bool:
    return b'"dest_url"' in start and b'"p_guard"' not in start


def read_sbws_results(blocks: Iterable[bytes], path: object, into: Collector, bad_rows: BadRows) -> None:
    """All results form one epoch, since sbws averages over its whole data period."""
    lines = (line for block in blocks for line in block.splitlines())
    rows, failures = [], []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            result = msgspec.convert(parse_json(line), _Result)
            record = _as_record(result)
        except (InputError, msgspec.ValidationError) as error:
            bad_rows.report(path, number, str(error)[:200])
            continue
        if record.type == "failure":
            failures.append(record)
            continue
        into.describe(record)
        rate = np.mean([download.amount / download.duration for download in result.downloads])
        rows.append((into.number(record.fingerprint), record.time, rate, record.observed, record.weight))
    into.add_records(failures)
    into.check_size(path)
    relay, time, m1, observed, weight = np.array(rows, float).reshape(-1, 5).T
    into.add_pairs(Pairs.of((), relay, np.zeros((len(rows), 3)), time=time, m1=m1, observed=observed, weight=weight))


def _as_record(result: _Result) -> Record:
    if result.version != _VERSION:
        raise InputError(f"an sbws result of version {result.version}, not {_VERSION}")
    record = Record.about(
        parse_fingerprint(result.fingerprint),
        result.time,
        nickname=result.nickname,
        ed25519=result.master_key_ed25519 or "",
        weight=result.consensus_bandwidth,
        unmeasured=bool(result.consensus_bandwidth_is_unmeasured),
        advertised=result.relay_average_bandwidth,
    )
    if result.type != "success":
        record.type, record.detail = "failure", result.msg or ""
        record.cause = _CAUSES.get(result.type, result.type.removeprefix("error-"))
    elif not result.downloads:
        raise InputError("a success without downloads")
    limits = (result.relay_average_bandwidth, result.relay_burst_bandwidth)
    if result.relay_observed_bandwidth is not None:  # The limits only cap it, and are mostly tor's huge default.
        record.observed = min(
            [result.relay_observed_bandwidth, *(max(each, 1.0) for each in limits if each is not None)]
        )
    return record
