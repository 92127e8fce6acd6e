"""Decides which scanner is ours, and makes one of a log."""

from collections.abc import Mapping
from dataclasses import replace

from diprober.assessment import Assessment
from diprober.comparison.analysis import Comparison
from diprober.comparison.scanners import Scanner, Scanners
from estimator.errors import InputError
from estimator.v3bw.writer import SOFTWARE


def compare(scanners: Scanners, log: Assessment | None, truth: Mapping[str, float], authority: str = "") -> Comparison:
    """Ours is the log, or else the first DiProber, or else the first scanner. It votes for `authority`, if given."""
    found = sorted(scanners.found, key=lambda scanner: scanner.software != SOFTWARE)
    if log:
        ours = _from_log(log, scanners)
        # When other scanners are given, our own earlier files count as our history and not as another scanner.
        own = [each for each in found if each.software == SOFTWARE and each.authority in ("", ours.authority)][:1]
        if own and len(found) > 1:
            ours.series[:0] = [each for each in own[0].series if each.time < int(ours.series[-1].time)]
            found.remove(own[0])
            scanners.note(
                f"{own[0].name} is taken for our own earlier files, so it has no column. "
                "Give it as the only other scanner to set it beside the log."
            )
        found.insert(0, ours)
    if not found or (len(found) == 1 and len(found[0].series) == 1):
        raise InputError(
            "There is nothing to compare with. Give a second scanner's file or vote, or a series of files."
        )
    if authority:
        if authority.lower() not in (known := [each.authority.lower() for each in found[1:] if each.authority]):
            given = f"Those given are of {', '.join(known)}" if known else "None of them names its authority"
            raise InputError(f"No other file or vote is of the authority {authority}. {given}.")
        found[0] = replace(found[0], authority=authority)
    return Comparison(found, scanners, truth)


def _from_log(assessment: Assessment, scanners: Scanners) -> Scanner:
    options, eligibility, bw = assessment.deployment.options, assessment.eligibility, assessment.values.bw
    values = {relay: 1000.0 * bw[relay] for relay in eligibility.eligible}
    scanners.nicknames |= {
        relay: name for relay, name in zip(assessment.fingerprints, assessment.nicknames, strict=True) if name
    }
    if assessment.measurements.pairs.p.any():
        scanners.classes = (
            dict(zip(assessment.fingerprints, assessment.classes.tolist(), strict=True)) | scanners.classes
        )
    snapshot = scanners.snapshot(eligibility.newest, values, eligibility.network)
    return Scanner("our log", SOFTWARE, options.headers.get("dirauth_nickname", ""), [snapshot], is_from_a_log=True)
