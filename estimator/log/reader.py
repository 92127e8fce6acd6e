"""Reads the JSON Lines log."""

from collections.abc import Iterable
from typing import Any

import msgspec

from estimator.errors import InputError, quoted
from estimator.files.reading import BadRows
from estimator.log.measurements import Collector
from estimator.log.record import LOG_VERSION, Record, joint_test_of

MAX_BRACKETS = 200

_DECODER = msgspec.json.Decoder(Record)
# Every other type of record needs these fields.
_NO_RELAY = {"epoch": 0, "fingerprint": "", "p_guard": 0, "p_middle": 0, "p_exit": 0}


class NewerLogError(InputError):
    """Skipping such lines would give estimates from part of the data."""


def read_log(blocks: Iterable[bytes], path: object, into: Collector, bad_rows: BadRows) -> None:
    line = 1
    for block in blocks:
        try:
            into.add_records(_checked(_DECODER.decode_lines(block)))
        except (ValueError, msgspec.DecodeError, RecursionError):
            into.add_records(_good_lines(block, path, line, into, bad_rows))
        into.check_size(path)
        line += block.count(b"\n")


def parse_json(line: bytes) -> Any:
    """One line of any JSON, within the limit on nesting."""
    if line.count(b"[") + line.count(b"{") > MAX_BRACKETS:
        raise InputError(f"over {MAX_BRACKETS} nested or listed structures, which is the limit")
    try:
        return msgspec.json.decode(line.decode().lstrip("\0\ufeff"))
    except msgspec.DecodeError:
        raise InputError("not whole JSON, as after a crash in mid-write") from None


def _checked(records: list[Record]) -> list[Record]:
    for record in [record for record in records if record.m1 is None or record.m2 is None or record.type != "pair"]:
        if record.type == "pair":
            raise InputError("a pair without m1 or m2")
        if record.type == "short" and (record.first is None or record.m2 is None or record.m1):
            raise InputError("a short visit needs first and m2, and has no m1")
        if record.type == "joint":
            joint_test_of(record)
    return records


def _good_lines(block: bytes, path: object, first: int, into: Collector, bad_rows: BadRows) -> list[Record]:
    records = []
    for number, line in enumerate(block.split(b"\n"), first):
        if not line.strip():
            continue
        try:
            fields = parse_json(line)
            version = fields.get("v") if isinstance(fields, dict) else None
            if isinstance(version, int) and version > LOG_VERSION:
                raise NewerLogError(
                    f"{path}, line {number}: log format version {quoted(version)} is newer than version "
                    f"{LOG_VERSION}, which this release reads. Upgrade DiProber."
                )
            if isinstance(fields, dict) and fields.get("type") == "spent":
                fields = _NO_RELAY | fields
            # Data tools write 1 as 1.0, or as text.
            fields = fields | {"v": LOG_VERSION} if version == LOG_VERSION else fields
            record = msgspec.convert(fields, Record, strict=False)
            if record.type != "spent":
                into.number(record.fingerprint)
            records += _checked([record])
        except NewerLogError:
            raise
        except (InputError, msgspec.ValidationError) as error:
            bad_rows.report(path, number, str(error)[:200])
    return records
