"""The traffic that relays publish in their extra-info descriptors, as far as our tor has fetched those."""

from estimator.dirspec.extra_info import traffic_reports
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


def published_traffic(client: TorClient, relay: Relay) -> float | None:
    text = extra_info(client, relay) or ""
    return next((r.relayed for r in traffic_reports([text.encode()]) if r.fingerprint == relay.fingerprint), None)
