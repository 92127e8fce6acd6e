"""Adds two hosts to an experiment: the scanner, and the destination from which it downloads over HTTPS.

Both run the `diprober` command as anyone would, and stand beside the first authority. What they need goes into their
own folders of the template. No other host is changed. In a closed loop, the scanner replaces the file that the
authorities already read, once its first pass is over.

A second call adds only what is missing, so the user's changes to the two hosts and to the scanner's settings stay. It
renews only the paths of Python and of tor, and the place of the bandwidth file.
"""

import ipaddress
import os
import sys
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit
import trustme

from estimator.errors import InputError
from estimator.files.settings import parse_toml, read_settings_text
from estimator.files.tables import csv_text
from estimator.files.writing import write_atomically
from estimator.v3bw.publishing import LATEST
from prober.settings.config import PUBLIC_COVERT_SHARE
from sim.shadow.experiment import CONFIG, Experiment, link_rates, seconds_of

SCANNER, DESTINATION = "diprober", "diprober-destination"
SETTINGS, TRUTH = "diprober.toml", "truth.csv"

_LINK = "10 Gbit"
# tgen's users start when Shadow begins to limit the links, and their traffic takes minutes to build up.
_WARM_UP_SECONDS = 300
# tornettools' authorities have the addresses 100.0.0.x.
_FIRST_ADDRESS = ipaddress.IPv4Address("100.1.0.1")
_SERVER_KEY, _TRUSTED = "server.pem", "authority.pem"
_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # Its idle threads spin, which would stop Shadow's clock.
    "PYTHONWARNINGS": "ignore:System time is way off",  # urllib3 would say so at each connection.
}


@dataclass(frozen=True)
class Options:
    """What is None stays as it is, or gets its default in a new scanner."""

    method: str | None = None
    observes: bool = False
    """The authorities keep the experiment's own weights."""
    start: float | None = None
    stop: float | None = None


def add_scanner(experiment: Experiment, options: Options) -> None:
    """Writes nothing unless all can be done."""
    _add_hosts(experiment)
    _set_times(experiment, options)
    voted_file = None if options.observes else _voted_file(experiment)
    settings = _settings(experiment, options.method, voted_file)
    destination = _destination_address(experiment, settings)
    truth = [(relay.fingerprint, round(relay.capacity), relay.name) for relay in experiment.relays]

    _write_certificate(experiment, destination)
    write_atomically(experiment.host_folder(SCANNER) / SETTINGS, settings)
    # With this link the scanner sees tornettools' file as the one in use, and keeps it until the first pass is over.
    if voted_file and not os.path.lexists(latest := voted_file.with_name(LATEST)):
        latest.symlink_to(voted_file.name)
    write_atomically(experiment.folder / TRUTH, csv_text(("fingerprint", "capacity", "nickname"), sorted(truth)))
    experiment.save()


def scanning_times(experiment: Experiment) -> tuple[float, float]:
    """When the scanner starts and stops, in simulated seconds."""
    process = experiment.hosts[SCANNER]["processes"][0]
    start = seconds_of(process.get("start_time", 0), f"{SCANNER}'s start_time")
    stop = seconds_of(process.get("shutdown_time", experiment.time("stop_time")), f"{SCANNER}'s shutdown_time")
    return start, stop


def _add_hosts(experiment: Experiment) -> None:
    authority = experiment.authorities[0]
    node = experiment.hosts[authority.name].get("network_node_id", 0)
    taken = {str(host.get("ip_addr")) for host in experiment.hosts.values()}
    free = (address for number in range(2**16) if (address := str(_FIRST_ADDRESS + number)) not in taken)
    commands = {
        SCANNER: f"scan --config {SETTINGS}",
        DESTINATION: f"serve --host 0.0.0.0 --port 443 --certificate {_SERVER_KEY}",
    }
    for name, command in commands.items():
        host = experiment.hosts.setdefault(name, {})
        place = {"network_node_id": node, "ip_addr": next(free), "bandwidth_down": _LINK, "bandwidth_up": _LINK}
        _complete(host, place | {"processes": [{"path": "", "args": f"-m diprober {command}"}]})
        if not host["processes"] or "diprober" not in str(host["processes"][0].get("args")):
            raise InputError(f"{experiment.folder / CONFIG} has a host {name} of your own. Rename it.")
        process = host["processes"][0]
        process["path"] = sys.executable
        _complete(process, {"environment": _ENVIRONMENT, "expected_final_state": "running"})
    scanner = experiment.hosts[SCANNER]["processes"][0]
    scanner["environment"]["DIPROBER_TOR"] = os.path.expanduser(authority.program)


def _set_times(experiment: Experiment, options: Options) -> None:
    process = experiment.hosts[SCANNER]["processes"][0]
    limited_from, end = experiment.time("bootstrap_end_time"), experiment.time("stop_time")
    process.setdefault("start_time", round(limited_from + _WARM_UP_SECONDS))
    if options.start is not None:
        process["start_time"] = round(options.start)
    if options.stop is not None:
        process["shutdown_time"] = round(options.stop)
    process["expected_final_state"] = {"exited": 0} if "shutdown_time" in process else "running"
    start, stop = scanning_times(experiment)
    if start < limited_from:
        raise InputError(
            f"The scanner would start at {start:g} s, but links have no limit until {limited_from:g} s "
            "(general.bootstrap_end_time). Give a later --start."
        )
    if "shutdown_time" in process and stop >= end:
        raise InputError(f"The scanner would stop at {stop:g} s, but Shadow ends at {end:g} s. Give an earlier --stop.")
    if start >= stop:
        raise InputError(
            f"The scanner would start at {start:g} s, and stop at {stop:g} s. Give an earlier --start, "
            "or raise general.stop_time or --stop."
        )


def _voted_file(experiment: Experiment) -> Path:
    """The bandwidth file that all authorities read. It must be in the template, so only Shadow's copy is replaced."""
    files = {
        Path(os.path.abspath(experiment.host_folder(each.name) / each.option("V3BandwidthsFile")))
        for each in experiment.authorities
    }
    file = files.pop()
    if files or not file.is_file() or not file.is_relative_to(os.path.abspath(experiment.template)):
        raise InputError(
            f"The authorities do not all have one V3BandwidthsFile within {experiment.template}, so the scanner has "
            "no file to replace. Restore tornettools' setting, or give --observe."
        )
    return file


def _settings(experiment: Experiment, method: str | None, voted_file: Path | None) -> str:
    folder = experiment.host_folder(SCANNER)
    text = read_settings_text(folder / SETTINGS) if (folder / SETTINGS).exists() else ""
    parse_toml(text, folder / SETTINGS)  # This explains a mistake in it.
    settings: Any = tomlkit.parse(text)
    _complete(settings, _first_settings(experiment))
    if method:
        _complete(settings, {"estimator": {}})
        settings["estimator"]["method"] = method
    settings["paths"]["bandwidth_files"] = os.path.relpath(voted_file.parent, folder) if voted_file else "v3bw"
    settings["publish"]["file_name"] = voted_file.name if voted_file else "{}.v3bw"
    return tomlkit.dumps(settings)


def _destination_address(experiment: Experiment, settings: str) -> str:
    address = str(experiment.hosts[DESTINATION]["ip_addr"])
    if f"//{address}/" not in settings:
        raise InputError(
            f"{DESTINATION} has the address {address}, which the scanner's {SETTINGS} does not name. Remove "
            f"[[destinations]] from that file, and delete {_TRUSTED} beside it, so that both are made anew."
        )
    return address


def _first_settings(experiment: Experiment) -> dict[str, Any]:
    """The public network's way of measuring, with a budget that never holds the scanner up."""
    options = experiment.authorities[0].options
    authorities = [*options.get("dirserver", []), *options.get("dirauthority", [])]
    if not authorities:
        raise InputError(f"{experiment.authorities[0].name}'s torrc has no DirServer line. Generate it again.")
    return {
        "scanner": {
            "two_hops": False,
            "covert_share": PUBLIC_COVERT_SHARE,
            "budget": "100 TB/day",
            "link_rate": round(link_rates(experiment.hosts[SCANNER], SCANNER)[0]),
            "simulated_time": True,
            "oniontrace_logs": "../*/oniontrace.*.stdout",
        },
        # tornettools' weights have a scale of their own, on which the authorities' flags depend.
        "publish": {"scale_to_consensus": True},
        "paths": {"home": "."},
        "tor": {"lines": ["TestingTorNetwork 1", *(f"DirAuthority {line}" for line in authorities)]},
        "destinations": [{"url": f"https://{experiment.hosts[DESTINATION]['ip_addr']}/file", "verify": _TRUSTED}],
    }


def _complete(present: MutableMapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Adds the keys that are missing, at any depth."""
    for key, value in wanted.items():
        if not isinstance(value, Mapping):
            present.setdefault(key, value)
        elif isinstance(present.setdefault(key, {}), MutableMapping):
            _complete(present[key], value)
        else:
            raise InputError(f"The scanner's {key!r} must be a table of keys and values. Correct it or remove it.")


def _write_certificate(experiment: Experiment, address: str) -> None:
    """trustme's certificates are valid from January 2000, when Shadow's clock starts."""
    key, trusted = experiment.host_folder(DESTINATION) / _SERVER_KEY, experiment.host_folder(SCANNER) / _TRUSTED
    if key.exists() and trusted.exists():
        return
    authority = trustme.CA()
    certificate = authority.issue_cert(address)
    write_atomically(key, certificate.private_key_and_cert_chain_pem.bytes())
    write_atomically(trusted, authority.cert_pem.bytes())
