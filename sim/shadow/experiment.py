"""Reads a folder that `tornettools generate` wrote: its hosts, its relays, and what each relay can carry.

The folder has Shadow's configuration, and a template with a folder for each host. Shadow copies the template to
`shadow.data` when it starts, and runs each host's processes in that host's folder there. A relay's tor options are
spread over its command line, its `torrc` and its `torrc-defaults`, which includes files from `conf/`.
"""

import io
import math
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from estimator.errors import InputError, quoted
from estimator.files.reading import read_document
from estimator.files.values import parse_fingerprint
from estimator.files.writing import write_atomically
from prober.settings.chutney import torrc_lines
from sim.testnet.plan import BUCKET_YIELD

CONFIG = "shadow.config.yaml"
FRAMING = 0.87
"""A relay's payload over its link's rate. A cell has 498 of 514 bytes and a packet 1460 of 1500, and TLS, SENDMEs, ACKs
and half-empty cells take the rest. benchmarks/shadow/flood.py confirms it."""

_TEMPLATE = "shadow.data.template"
_CURE = "Give the folder that `tornettools generate` wrote, which is its --prefix."
_FLAGS_WITHOUT_A_VALUE = ("--quiet", "--hush", "--allow-missing-torrc", "--ignore-missing-torrc")
_DEEPEST_INCLUDE = 31  # As in tor.

_QUANTITY = re.compile(r"\s*(\d+(?:\.\d+)?)\s*([^\d\s]*)\s*")
_PREFIXES = {"": 1, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "giga": 1e9, "tera": 1e12}
_PREFIXES |= {"kibi": 2**10, "mebi": 2**20, "gibi": 2**30, "tebi": 2**40}
# Each unit in bytes/s or in seconds. Any of them may also be in the plural.
_SHADOW_RATES = {f"{prefix}bit": size / 8 for prefix, size in _PREFIXES.items()}
_SHADOW_TIMES: dict[str, float] = {
    "": 1,
    "sec": 1,
    "second": 1,
    "m": 60,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
}
_SHADOW_TIMES |= {"s": 1, "ms": 1e-3, "millisecond": 1e-3, "us": 1e-6, "microsecond": 1e-6, "ns": 1e-9}
_TOR_PREFIXES = {"": 0, "k": 1, "kilo": 1, "m": 2, "mega": 2, "g": 3, "giga": 3, "t": 4, "tera": 4}
_TOR_RATES = {
    prefix + unit: size * 1024**power
    for prefix, power in _TOR_PREFIXES.items()
    for unit, size in {"": 1, "b": 1, "byte": 1, "bit": 1 / 8}.items()
}


@dataclass(frozen=True)
class Relay:
    name: str
    """The name of its host in Shadow."""
    fingerprint: str
    program: str
    """The path of its tor."""
    options: Mapping[str, list[str]]
    """The values of each tor option, by its name in lower case."""
    link_rate: float
    """In bytes/s, and of the slower direction."""

    def option(self, name: str, default: str = "") -> str:
        """The last value counts."""
        return self.options.get(name.lower(), [default])[-1]

    @property
    def is_authority(self) -> bool:
        return self.option("V3AuthoritativeDirectory") == "1"

    @property
    def capacity(self) -> float:
        """Payload bytes/s."""
        limits = [
            _quantity(self.option(name, "0").lower(), _TOR_RATES, f"{self.name}'s {name}", "5 MBytes")
            for name in ("BandwidthRate", "RelayBandwidthRate")
        ]
        # tor's token bucket drops the remainder of each refill, so it delivers less than a link of the same rate.
        return min(FRAMING * self.link_rate, *(BUCKET_YIELD * (limit or math.inf) for limit in limits))


class Experiment:
    """`config` is Shadow's configuration. `save` writes it back with the user's comments, anchors and order."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._yaml = YAML()
        self._yaml.preserve_quotes = True
        self._yaml.width = 2**16  # Long lines stay whole.
        self.config = self._read_config()
        self.hosts: dict[str, Any] = self.config["hosts"]
        self.template = folder / str(self.config["general"].get("template_directory", _TEMPLATE))
        if not (self.template / "hosts").is_dir():
            raise InputError(f"{self.template / 'hosts'} is missing, which has the relays' keys. {_CURE}")
        relays = [relay for name in self.hosts if (relay := self._relay(name))]
        self.authorities = [relay for relay in relays if relay.is_authority]
        self.relays = [relay for relay in relays if not relay.is_authority]
        if not self.authorities or not self.relays:
            lacking = "relays" if self.authorities else "directory authorities"
            raise InputError(f"The experiment in {folder} has no Tor {lacking}. {_CURE}")

    def host_folder(self, name: str) -> Path:
        """In the template."""
        return self.template / "hosts" / name

    def results_folder(self, name: str) -> Path:
        """Where a host's files are once Shadow has run."""
        return self.folder / str(self.config["general"].get("data_directory", "shadow.data")) / "hosts" / name

    def time(self, key: str) -> float:
        """One of the times under `general`, in seconds."""
        return seconds_of(self.config["general"].get(key, 0), f"general.{key}")

    def save(self) -> None:
        text = io.StringIO()
        self._yaml.dump(self.config, text)
        write_atomically(self.folder / CONFIG, text.getvalue())

    def _read_config(self) -> Any:
        path = self.folder / CONFIG
        if not path.is_file():
            raise InputError(f"{self.folder} has no {CONFIG}, so it is no Shadow experiment. {_CURE}")
        try:
            config = self._yaml.load(read_document(path))
        except YAMLError as error:
            raise InputError(f"{path} is not valid YAML. Correct this: {' '.join(str(error).split())}") from None
        for section in ("general", "hosts"):
            if not isinstance(config, Mapping) or not isinstance(config.get(section), Mapping):
                raise InputError(f"{path} has no section {section!r}. {_CURE}")
        for name, host in config["hosts"].items():
            processes = host.get("processes") if isinstance(host, Mapping) else None
            if not isinstance(processes, list) or not all(isinstance(each, Mapping) for each in processes):
                raise InputError(f"In {path}, the host {quoted(name)} has no list of processes. Give it one.")
        return config

    def _relay(self, name: str) -> Relay | None:
        """Clients run tor too, but only a relay has a fingerprint."""
        host, folder = self.hosts[name], self.host_folder(str(name))
        if not (folder / "fingerprint").is_file():
            return None
        tor = next((each for each in host["processes"] if "--defaults-torrc" in _arguments(each, name)), None)
        if tor is None:
            raise InputError(f"The relay {name} runs no tor with --defaults-torrc, as tornettools' do. Restore that.")
        try:
            fingerprint = parse_fingerprint(read_document(folder / "fingerprint").strip().partition(" ")[2])
        except InputError as error:
            raise InputError(f"{folder / 'fingerprint'}: {error}. Generate the experiment again.") from None
        link_rate = min(link_rates(host, name))
        return Relay(name, fingerprint, str(tor.get("path")), _options(_arguments(tor, name), folder), link_rate)


def link_rates(host: Mapping[str, Any], name: str) -> list[float]:
    """Downwards and upwards, in bytes/s."""
    keys = "bandwidth_down", "bandwidth_up"
    if missing := [key for key in keys if key not in host]:
        raise InputError(f"The host {name} has no {missing[0]}. Set it on the host, since the graph's is not read.")
    return [_quantity(host[key], _SHADOW_RATES, f"{name}'s {key}", "100 Mbit") for key in keys]


def seconds_of(time: object, what: str) -> float:
    """A time as Shadow's configuration has it."""
    return _quantity(time, _SHADOW_TIMES, what, "300 or 5 min")


def _quantity(value: object, units: Mapping[str, float], what: str, example: str) -> float:
    found = _QUANTITY.fullmatch(str(value))
    if not found or not (size := units.get(found[2]) or units.get(found[2].removesuffix("s"))):
        raise InputError(f"{what} is {quoted(value)}. Write it like {example}.")
    return float(found[1]) * size


def _arguments(process: Mapping[str, Any], host: str) -> list[str]:
    arguments = process.get("args") or []
    try:
        return [*map(str, arguments)] if isinstance(arguments, list) else shlex.split(str(arguments))
    except ValueError as error:
        raise InputError(f"The args of {host}'s process cannot be split: {error}. Correct them.") from None


def _options(arguments: list[str], folder: Path) -> dict[str, list[str]]:
    """As tor reads them: the torrc replaces the defaults, and the command line replaces both."""
    words = [word for word in arguments if word not in _FLAGS_WITHOUT_A_VALUE]
    given = {name.lstrip("-").lower(): value for name, value in zip(words[::2], words[1::2], strict=False)}
    options: dict[str, list[str]] = {}
    for file in filter(None, (given.get("defaults-torrc"), given.get("f"))):
        found: dict[str, list[str]] = {}
        for name, value in _included_lines(folder / file, folder):
            found.setdefault(name.lower(), []).append(value.strip('"'))
        options |= found
    return options | {name: [value] for name, value in given.items()}


def _included_lines(torrc: Path, folder: Path, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Each %include must name one file. A relative one starts from the `folder` in which tor runs."""
    if depth > _DEEPEST_INCLUDE:
        raise InputError(f"{torrc} includes itself. Remove that %include line.")
    for name, value in torrc_lines(Path(os.path.normpath(torrc))):
        if name == "%include":
            yield from _included_lines(folder / value.strip('"'), folder, depth + 1)
        else:
            yield name, value
