"""What `estimate` prints for a person to read."""

from diprober.assessment import Assessment
from diprober.text.explaining import relay_text
from diprober.text.layout import Text
from diprober.text.tables import estimates_table
from diprober.text.verdict import on_unnamed_relays, verdict_text
from estimator.errors import InputError
from estimator.files.values import find_relay

_FITS_A_TERMINAL, _SHOWN = 100, 20


def estimates_text(assessment: Assessment, relay: str | None = None, is_watched: bool = False) -> Text:
    """One `relay`'s explanation, or the table. Someone who watches a terminal gets only the top of a long one."""
    if relay is not None:
        return relay_text(assessment, _row_of(relay, assessment))
    count = len(assessment.estimates.fingerprints)
    if not is_watched or count <= _FITS_A_TERMINAL:
        return estimates_table(assessment)
    return [
        f"{verdict_text(assessment)}\n",
        *estimates_table(assessment, most=_SHOWN),
        f"\nThese are the largest {_SHOWN} of {count:,} relays. For all, pipe the output or give --output FILE. "
        "To ask about one, give --relay NAME.\n",
    ]


def _row_of(relay: str, assessment: Assessment) -> int:
    nicknames = dict(zip(assessment.fingerprints, assessment.nicknames, strict=True))
    try:
        return assessment.rows[find_relay(relay, nicknames, "the input")]
    except InputError as error:
        raise InputError(f"{error}\n{on_unnamed_relays(assessment)}".rstrip()) from None
