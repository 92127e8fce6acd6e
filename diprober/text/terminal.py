"""What `estimate` prints for a person to read."""

from diprober.text.explaining import relay_text
from diprober.text.relay_facts import RelayFacts
from diprober.text.summary import summarise
from diprober.text.tables import estimates_table
from estimator.log.measurements import Measurements
from estimator.parsing.relay_names import find_relay
from estimator.tracker import Estimates

_FITS_A_TERMINAL, _SHOWN = 100, 20


def text_for_people(measurements: Measurements, estimates: Estimates, relay: str | None, is_terminal: bool) -> str:
    if relay is not None:
        facts = RelayFacts(measurements, estimates)
        nicknames = dict(zip(facts.names, facts.nicknames, strict=True))
        return relay_text(facts, facts.place[find_relay(relay, nicknames, "the input")])
    if not is_terminal or len(estimates.fingerprints) <= _FITS_A_TERMINAL:
        return estimates_table(estimates, measurements.latest)
    summary = summarise(RelayFacts(measurements, estimates))
    return (
        f"{summary.text()}\n{estimates_table(estimates, measurements.latest, most=_SHOWN)}\n"
        f"These are the largest {_SHOWN} of {len(estimates.fingerprints):,} relays. For all, pipe the output or give "
        "--output FILE. To ask about one, give --relay NAME.\n"
    )
