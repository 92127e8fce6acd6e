"""The traffic that relays publish in their extra-info descriptors, as far as our tor has fetched those."""

import time

from estimator.dirspec.extra_info import HISTORY_SECONDS, TrafficReport, traffic_reports
from estimator.pairs import EXIT
from prober.failures import ProbeFailure
from prober.tor.client import TorClient
from prober.tor.directory import Relay


def extra_info(client: TorClient, relay: Relay) -> str | None:
    """The one that the relay's descriptor names. It is empty if there is none to fetch, and None until tor has it."""
    if not relay.descriptor or not relay.descriptor.extra_info_digest:
        return ""
    try:
        return client.info(f"extra-info/digest/{relay.descriptor.extra_info_digest}")
    except ProbeFailure:
        return None


class PublishedTraffic:
    """The schedule asks for every relay's in each epoch, so each descriptor is read only once."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[str, TrafficReport | None]] = {}

    def of(self, relay: Relay, client: TorClient) -> float | None:
        """The payload bytes/s that the relay reports, unless it has no report or only an outdated one."""
        report = self._report(relay, client)
        if report is None or abs(time.time() - report.end) > HISTORY_SECONDS:
            return None
        return report.payload(is_exit=relay.p[EXIT] > 0)

    def _report(self, relay: Relay, client: TorClient) -> TrafficReport | None:
        digest = relay.descriptor.extra_info_digest if relay.descriptor else ""
        if (known := self._known.get(relay.fingerprint)) and known[0] == digest:
            return known[1]
        if not (text := extra_info(client, relay)):
            return None
        own = (report for report in traffic_reports([text.encode()]) if report.fingerprint == relay.fingerprint)
        report = next(own, None)
        self._known[relay.fingerprint] = digest, report
        return report
