"""A comparison in words and tables. The terminal and the report show the same sections."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from diprober.comparison.analysis import LEAST_VOTES, Comparison
from diprober.comparison.exports import class_rows
from diprober.text.explaining import moment
from diprober.text.layout import Table, Text
from estimator.arrays import Bools, Floats
from estimator.files.values import printable
from estimator.pairs import CLASS_NAMES
from estimator.scoring import total_moved
from estimator.v3bw.eligibility import MAX_AGE

_OTHER_SCALE = 1.5


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    relays: list[str] = field(default_factory=list)
    """The fingerprint of each row, if the rows are relays."""
    count: int = 0
    """How many relays the whole list has."""


def sections(found: Comparison, most: int) -> list[Section]:
    """A list of relays has at `most` so many."""
    if len(found.scanners) == 1:
        return [_scanners(found)]
    return [_disagreements(found, most), *_one_sided(found, most), *_consensus(found, most), _scanners(found)]


def comparison_text(found: Comparison, most: int) -> Text:
    parts: list[str | Table] = []
    for section in sections(found, most):
        headings, rows = section.headings, section.rows
        if section.relays:
            headings = [headings[0], "fingerprint", *headings[1:]]
            rows = [[row[0], relay[:8], *row[1:]] for row, relay in zip(rows, section.relays, strict=True)]
        parts.append(f"\n{section.title.upper()}\n{textwrap.fill(printable(section.text), 110)}\n"[not parts :])
        if rows:
            parts += ["\n", Table(headings, rows, 2 if section.relays else 1)]
        if section.count > len(rows):
            parts.append(f"These are {len(rows):,} of {section.count:,}. --top N lists more, and --format csv all.\n")
    return parts


def _disagreements(found: Comparison, most: int) -> Section:
    title, common = "Largest disagreements", np.isfinite(found.at_stake)
    if not common.any():
        return Section(
            title, f"The others have none of the relays in {found.scanners[0].name}. Are they of another network?"
        )
    others = "the other" if len(found.scanners) == 2 else "the others' median"
    text = (
        f"Ours is {found.scanners[0].name}. Both sides have {common.sum():,} relays, with {found.common_share:.0%} of "
        f"the weight. Among those, ours would send {total_moved(found.at_stake):.1%} of all traffic elsewhere than "
        f"{others} would. The stake is the part of all traffic that ours gives a relay more, or less. "
        "The ratio is ours over theirs, after theirs is rescaled to our total. "
        "The scanners' own values are not rescaled."
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = found.values[0] / found.theirs
    columns = {
        "stake": _stakes(found.at_stake),
        "rescaled ratio": [f"{each:,.2f}" if each >= 0.01 else "<0.01" for each in ratio.tolist()],
    }
    columns |= {
        f"{scanner.name} kB/s": _bws(values) for scanner, values in zip(found.scanners, found.values, strict=True)
    }
    return _of_relays(found, title, text, np.abs(found.at_stake), np.abs(found.at_stake) > 0, most, columns)


def _one_sided(found: Comparison, most: int) -> Iterator[Section]:
    ours, theirs = found.values[0], found.theirs
    for title, values, lacking in (("Only in ours", ours, theirs), ("Only in the others", theirs, ours)):
        if (alone := np.isfinite(values) & np.isnan(lacking)).any():
            shares = values / max(float(np.nansum(values)), 1)
            text = f"Relays: {alone.sum():,}, with {shares[alone].sum():.1%} of that side's total."
            yield _of_relays(found, title, text, values, alone, most, {"share": _stakes(shares, "")})


def _consensus(found: Comparison, most: int) -> Iterator[Section]:
    if not found.voters or not np.isfinite(found.at_stake).any():
        return
    replaced = " or ".join(found.scanners[number].name for number in found.replaced)
    text = (
        f"With ours in the median{f' in place of {replaced}' * bool(replaced)}, {total_moved(found.gain):.1%} of the "
        f"traffic would move. The weight would rise for {(found.after > found.before).sum():,} relays, and fall "
        f"for {(found.after < found.before).sum():,}."
    )
    if found.voters < LEAST_VOTES:
        text += f" A real consensus takes {LEAST_VOTES} scanners or more, so give the other votes too."
    if found.scanners[0].is_from_a_log:
        text += " Our values are first scaled to the others' total."
    elif not 1 / _OTHER_SCALE < found.scale < _OTHER_SCALE:
        text += (
            f" Our total is {1 / found.scale:.0%} of the others', which weakens our vote: scale it to the consensus."
        )
    rows = [
        [
            row["class"],
            f"{row['relays']:,}",
            *_bws(np.array([row["before"], row["after"]])),
            _percent(row["share_before"]),
            _percent(row["share_after"]),
        ]
        for row in class_rows(found)
    ]
    headings = ["class", "relays", "now kB/s", "with ours kB/s", "share now", "share with ours"]
    yield Section("The consensus with our vote", text, headings, rows)
    columns = {
        "traffic": _stakes(found.gain),
        "weight now kB/s": _bws(found.before),
        "with ours kB/s": _bws(found.after),
    }
    for title, sign in (("Who would gain", 1), ("Who would lose", -1)):
        if (chosen := (sign * found.gain > 0) & (sign * (found.after - found.before) > 0)).any():
            text = f"The part of all traffic that each would {title.split()[-1]}."
            yield _of_relays(found, title, text, sign * found.gain, chosen, most, columns)


def _scanners(found: Comparison) -> Section:
    each = found.performances
    has_series, has_truth = any(one.files > 1 for one in each), np.isfinite(found.truth).any()
    columns = {
        "scanner": [one.name for one in each],
        "newest (UTC)": [moment(one.newest) for one in each],
        "relays": [f"{one.relays:,}" for one in each],
        "coverage": [_percent(one.coverage) for one in each],
    }
    text = "Coverage is the part of the network's relays that have a value."
    if has_series:
        columns["at worst"] = [_percent(one.least_coverage) for one in each]
        columns["files"] = [f"{one.files:,}" for one in each]
        columns["traffic moved"] = [_percent(one.moved) for one in each]
        columns["median change"] = [_percent(one.median_change) for one in each]
        text += " The traffic moved and a relay's median change are from one file to the next, so less is steadier."
    if has_truth:
        columns["misplaced"] = [_percent(one.misplaced) for one in each]
        text += " Misplaced is the traffic that it sends to the wrong relay, by the truth."
    if np.ptp([one.newest for one in each]) > MAX_AGE:
        text += " These files are over three days apart, so the relays themselves may have changed."
    text = " ".join([text, *found.notes])
    return Section("Scanners", text, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _of_relays(
    found: Comparison, title: str, text: str, size: Floats, chosen: Bools, most: int, columns: dict[str, list[str]]
) -> Section:
    numbers = np.flatnonzero(chosen)[np.argsort(-size[chosen], kind="stable")[:most]].tolist()
    if (found.classes >= 0).any():
        columns = columns | {"class": [CLASS_NAMES[kind] if kind >= 0 else "" for kind in found.classes.tolist()]}
    relays = [found.fingerprints[number] for number in numbers]
    rows = [[found.nicknames[number][:19], *(cells[number] for cells in columns.values())] for number in numbers]
    return Section(title, text, ["relay", *columns], rows, relays, int(chosen.sum()))


def _stakes(shares: Floats, sign: str = "+") -> list[str]:
    return [f"{share:{sign}.3%}" for share in shares.tolist()]


def _bws(values: Floats) -> list[str]:
    return ["-" if math.isnan(value) else f"{value / 1000:,.0f}" for value in values.tolist()]


def _percent(share: float) -> str:
    return "-" if math.isnan(share) else f"{share:.1%}"
