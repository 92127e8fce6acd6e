"""What `estimate` prints for a person to read."""

from diprober.text.explaining import relay_text
from diprober.text.relay_facts import RelayFacts
from diprober.text.summary import summarise
from diprober.text.tables import estimates_table
from estimator.log.measurements import Measurements
from estimator.parsing.relay_names import find_relay
from estimator.parsing.values import printable
from estimator.tracker import Estimates
from prober.service.health import Deployment

_FITS_A_TERMINAL, _SHOWN = 100, 20


def text_for_people(
    measurements: Measurements,
    estimates: Estimates,
    relay: str | None,
    is_terminal: bool,
    deployment: Deployment | None = None,
) -> str:
    if relay is not None:
        return _one_relay(RelayFacts(measurements, estimates, deployment), relay)
    if not is_terminal or len(estimates.fingerprints) <= _FITS_A_TERMINAL:
        return estimates_table(estimates, measurements.latest)
    summary = summarise(RelayFacts(measurements, estimates, deployment))
    return (
        f"{summary.text()}\n{estimates_table(estimates, measurements.latest, most=_SHOWN)}\n"
        f"These are the largest {_SHOWN} of {len(estimates.fingerprints):,} relays. For all, pipe the output or give "
        "--output FILE. To ask about one, give --relay NAME.\n"
    )


def _one_relay(facts: RelayFacts, asked: str) -> str:
    nicknames = {relay: record.nickname for relay, record in (facts.deployment.current or {}).items()}
    nicknames |= {
        relay: name or nicknames.get(relay, "") for relay, name in zip(facts.names, facts.nicknames, strict=True)
    }
    if (relay := find_relay(asked, nicknames, "the input")) in facts.place:
        return relay_text(facts, facts.place[relay])
    why = "it has not been visited yet. New relays come first"
    if relay in facts.deployment.options.excluded:
        why = "the scanner's operator has excluded it"
    return f"{printable(nicknames[relay])}\n{relay}\n\nIt is in the consensus, and left out of the file, since {why}.\n"
