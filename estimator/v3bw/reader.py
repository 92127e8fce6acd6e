"""Reads any scanner's bandwidth file, versions 1.0 to 1.9."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

from estimator.errors import InputError, quoted
from estimator.files.reading import BadRows, check_relay_count, read_document
from estimator.files.values import parse_fingerprint
from estimator.log.record import Record

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class BandwidthFile:
    software: str
    weights: dict[str, float]
    """Bytes/s, for the relays that the scanner measured."""
    voted: dict[str, float]
    """Bytes/s, for the relays that an authority would vote on."""
    timestamp: int = 0
    authority: str = ""
    """The nickname of the one that it is for."""
    headers: dict[str, str] = field(default_factory=dict)
    lines: dict[str, dict[str, str]] = field(default_factory=dict)
    """Each relay's keys."""

    @property
    def is_in_first_pass(self) -> bool:
        return "first-pass" in self.headers.get("health", "").split(",")

    def flagged(self, key: str) -> set[str]:
        """The relays whose line sets this key to 1."""
        return {relay for relay, keys in self.lines.items() if keys.get(key) == "1"}

    def listed(self) -> dict[str, Record]:
        """The consensus, as the DiProber scanner that wrote the file saw it."""
        return {relay: _described(relay, keys) for relay, keys in self.lines.items() if keys.get("unlisted") != "1"}


def _described(relay: str, keys: dict[str, str]) -> Record:
    rates = {"weight": keys.get("consensus_bandwidth", ""), "advertised": keys.get("desc_bw_avg", "")}
    known = {name: float(rate) for name, rate in rates.items() if rate.isdecimal() and len(rate) < 19}
    is_unmeasured = keys.get("consensus_bandwidth_is_unmeasured") == "True"
    return Record.about(relay, 0, nickname=keys.get("nick", ""), unmeasured=is_unmeasured, **known)


def is_bandwidth_file(text: str) -> bool:
    return bool(re.match(r"\s*+(@type.*+\n\s*+)?\d++[ \t]*+\n\s*+\w++=", text))


def read_bandwidth_file(path: Path, bad_rows: BadRows) -> BandwidthFile:
    return parse_bandwidth_file(read_document(path), path, bad_rows)


def parse_bandwidth_file(text: str, path: object, bad_rows: BadRows) -> BandwidthFile:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.startswith("@type")]
    if not lines or not lines[0][1].isdecimal() or len(lines[0][1]) > 18:
        raise InputError(f"{path} is not a bandwidth file, which begins with a Unix time. Give a .v3bw file.")
    headers: dict[str, str] = {}
    weights: dict[str, float] = {}
    voted: dict[str, float] = {}
    listed: dict[str, dict[str, str]] = {}
    for number, line in lines[1:]:
        if line.isdecimal():
            raise InputError(f"{path}, line {number}: another bandwidth file begins. Give each by itself.")
        keys = {key: value for key, _, value in (word.partition("=") for word in line.split())}
        if "node_id" not in keys and "bw" not in keys:
            headers |= keys
            continue
        try:
            fingerprint, bw = parse_fingerprint(keys.get("node_id", "")), keys.get("bw", "")
            if not bw.isdecimal() or len(bw) > 10:
                raise InputError(f"bw is {quoted(bw)}, not a whole number of kB/s")
            if fingerprint in listed:  # A vote takes the last line.
                logger.warning("%s, line %d: %s is listed again, and this line counts", path, number, fingerprint)
                weights.pop(fingerprint, None)
                voted.pop(fingerprint, None)
            listed[fingerprint] = keys
        except InputError as error:
            bad_rows.report(path, number, error)
            continue
        if keys.get("unmeasured") != "1":
            weights[fingerprint] = 1000.0 * int(bw)
        if keys.get("vote") != "0":
            voted[fingerprint] = 1000.0 * int(bw)
    check_relay_count(len(listed), path)
    if not headers.get("version", "1.").startswith("1."):
        raise InputError(f"{path} has version {quoted(headers['version'])}; this release reads versions 1.0 to 1.9.")
    software, authority = headers.get("software", "torflow"), headers.get("dirauth_nickname", "")
    return BandwidthFile(software, weights, voted, int(lines[0][1]), authority, headers, listed)
