"""The scanner's settings. Each class is a section of the file, and docs/settings.md is made from their docstrings."""

import glob
import ipaddress
import math
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from estimator.errors import InputError, quoted
from estimator.files.settings import Between, BudgetText, Bytes, Fingerprint, Parsed, Rate, Seconds, Unit, UsuallyDays
from estimator.files.values import parse_budget, parse_nickname
from estimator.interface import MAX_CLIENTS, Load
from estimator.methods.names import DEFAULT_METHOD
from estimator.plugins import anchored
from prober.settings.exclusion_list import parse_exclusions
from prober.settings.secrets import public_tor_line, public_url

_DAY = 86400.0
DEFAULT_JOINT_SHARE = 0.2
PUBLIC_COVERT_SHARE = 0.25
PUBLIC_BUDGET = "100 GB/day"


def _country(text: str) -> str:
    if not re.fullmatch("[A-Z]{2}", code := text.strip().upper()):
        raise InputError(f"{quoted(text)} is not a country code of two letters. Write ZZ if it is unknown.")
    return code


def _contact(text: str) -> str:
    if not (text := text.strip()).isprintable() or len(text) > 200:
        raise InputError(f"{quoted(text)} must be one line of at most 200 characters, such as a URL or a mail address.")
    return text


_Size = Annotated[Bytes, Unit("bytes")]
_Share = Annotated[float, Unit("share")]
Country = Annotated[str, Parsed(_country)]
Contact = Annotated[str, Parsed(_contact)]


@dataclass(frozen=True)
class DestinationConfig:
    url: str = field(repr=False)
    """The address of a large file. On the public network it must use HTTPS."""
    verify: bool | str = True
    """Whether to check the server's certificate, or the path of a certificate to trust."""
    country: Country = "ZZ"
    """The server's country, for the bandwidth file's header."""
    check_directly: bool = True
    """Whether to check the server without tor. Turn it off if only exits can reach it. A slow link or server is then
    noticed only after several relays."""
    max_failures: Annotated[int, Between(1, 1000)] = 10
    """The destination is paused once so many downloads through tor have failed in a row."""
    contact: Contact = ""
    """Goes into the requests' User-Agent. By default it is the scanner's."""

    def __post_init__(self) -> None:
        try:
            usable = urlsplit(self.url).scheme in ("http", "https") and self.host and self.port
        except ValueError:
            usable = False
        if not usable or not self.url.isprintable() or " " in self.url:
            raise InputError(
                f"The destination {quoted(self.public_url)} is not a URL like https://example.org/1GiB. "
                "In a password, write a space or a sign such as / as %20 or %2F."
            )

    def anchored_at(self, folder: Path) -> Self:
        if not isinstance(self.verify, str):
            return self
        certificate = folder / os.path.expanduser(self.verify)
        if not os.path.exists(certificate):
            raise InputError(f"verify is {quoted(self.verify)}; it must be true, false or a certificate's path.")
        return replace(self, verify=str(certificate))

    @property
    def is_https(self) -> bool:
        return urlsplit(self.url).scheme == "https"

    @property
    def host(self) -> str:
        return urlsplit(self.url).hostname or ""

    @property
    def port(self) -> int:
        parts = urlsplit(self.url)
        return parts.port or (443 if parts.scheme == "https" else 80)

    @property
    def public_url(self) -> str:
        """Without a password or a query, for logs."""
        return public_url(self.url)

    @property
    def is_local(self) -> bool:
        try:
            return not ipaddress.ip_address(self.host).is_global
        except ValueError:
            return self.host == "localhost"


@dataclass(frozen=True)
class ScannerConfig:
    public_network: bool = False
    """Must be true to scan the public Tor network. Otherwise `tor.lines` must name private authorities."""
    country: Country = "ZZ"
    """The scanner's country, for the bandwidth file's header."""
    slots: Annotated[int, Between(1, 200)] = 4
    """How many visits may run at once."""
    link_rate: Annotated[Rate | None, Between(1e4, 1e13)] = None
    """How fast this host's link is. By default, direct downloads measure it."""
    max_tor_clients: Annotated[int, Between(2, 32)] = 8
    """The most tor processes that the scanner starts."""
    max_width: Annotated[int | None, Between(1, 256), Unit("circuits")] = None
    """The most circuits in one probe. By default it is 24, or 16 with `two_hops`, or 1 for the paper's methods. Use 32
    if the scanner is far from most relays."""
    max_full_time: Annotated[Seconds, Between(1, 3600)] = 10.0
    """For how long a visit may hold a relay full. Its last step can overrun that by a few seconds."""
    period: Annotated[Seconds | None, Between(1, _DAY)] = None
    """The least time between two visits to one relay. By default it is the time between two consensuses."""
    helpers: tuple[Fingerprint, ...] = ()
    """The fingerprints of dedicated helpers, which are not measured. By default any fast relay helps."""
    max_bandwidth: Annotated[Rate | None, Between(1e4, 1e13)] = None
    """Throttles all probes together, which can turn pairs into lower bounds."""
    max_bytes_per_relay: Annotated[_Size, Between(1e5, 1e13)] = 2.0**33
    """The most that one visit downloads. The fastest public relay, at 137 MB/s, takes about 3 GB."""
    max_burst: Annotated[_Size, Between(0, 1e13)] = 0.0
    """A rate limit's burst up to this size is spent before the relay is measured, however long that takes. With
    `--chutney` it is 1 GiB."""
    attempts: Annotated[int, Between(1, 10)] = 3
    """How often a relay is tried before its turn counts as failed."""
    build_timeout: Annotated[Seconds, Between(0.1, 600)] = 15.0
    """How long a circuit may take to be built."""
    connect_timeout: Annotated[Seconds, Between(0.1, 600)] = 10.0
    """How long a download may take to begin."""
    phase_timeout: Annotated[Seconds, Between(1, 600)] = 8.0
    """The longest that one step waits for its rates to become steady."""
    window: Annotated[Seconds, Between(0.2, 600)] = 2.5
    """A step's rates are averaged over at least this time."""
    hosts: Annotated[int, Between(1, 1000)] = 1
    """How many hosts share the scan."""
    host_number: Annotated[int, Between(1, 1000)] = 1
    """Which of those hosts this is, from 1."""
    metrics_port: Annotated[int | None, Between(1, 65535)] = None
    """Serves Prometheus metrics on this port of the loopback address."""
    joint_share: Annotated[_Share, Between(0, 1)] = DEFAULT_JOINT_SHARE
    """The bytes that tests for shared links may take, over those of the pairs."""
    covert_share: Annotated[_Share | None, Between(0, 1)] = None
    """The share of two-hop pairs that are made covert. By default it is 0.25 on the public network, and otherwise 0."""
    dirauth_nickname: Annotated[str, Parsed(parse_nickname)] = ""
    """The authority that the bandwidth file is for. It goes into the header."""
    relay_controls: tuple[str, ...] = ()
    """The control ports of a private network's relays, which give their traffic. Each is a port on the loopback address
    or a socket's path."""
    oniontrace_logs: str = ""
    """A pattern for oniontrace's logs, each in its relay's folder. They give the relays' traffic in Shadow."""
    simulated_time: bool = False
    """Says that the clock is a simulator's, so that the machine's own counters of CPU time and traffic are not read."""
    budget: BudgetText | None = None
    """Limits all that the scanner downloads. By default it is `100 GB/day` on the public network, and otherwise
    `none`."""
    short_visits: bool | None = None
    """Whether a visit may only confirm the last rate, for half the bytes. By default it may, under a budget."""
    exclude: tuple[str, ...] = ()
    """Fingerprints, addresses and prefixes of relays to leave alone, or files of them."""
    contact: Contact = ""
    """A URL or a mail address for the requests' User-Agent."""
    two_hops: bool | None = None
    """Whether a relay that is no exit is measured as the first of two hops, and not as the middle of three. By default
    it is, on a private network and for the paper's methods."""
    order: str = ""
    """Your own order of visits, as `file.py:Class`."""

    @property
    def budget_rate(self) -> float:
        """In bytes/s, and infinite if there is none."""
        return parse_budget(self.budget or (PUBLIC_BUDGET if self.public_network else "none"))

    @property
    def makes_short_visits(self) -> bool:
        return math.isfinite(self.budget_rate) if self.short_visits is None else self.short_visits

    def __post_init__(self) -> None:
        if self.host_number > self.hosts:
            raise InputError(f"host_number is {self.host_number}; it must be from 1 to hosts, {self.hosts}.")
        for port in filter(str.isdecimal, self.relay_controls):
            if len(port) > 5 or not 0 < int(port) < 2**16:
                raise InputError(f"relay_controls has {quoted(port)}; a port must be from 1 to 65535.")
        if self.max_bytes_per_relay < 4 * self.max_burst:
            raise InputError(
                "max_bytes_per_relay must be at least four times max_burst, or the burst alone would use it up."
            )
        if self.phase_timeout < self.window + 1:
            raise InputError(
                "phase_timeout must be at least a second longer than window, or no rate can become steady."
            )


@dataclass(frozen=True)
class EstimatorConfig:
    method: str = DEFAULT_METHOD
    """The estimator's name, or your own as `file.py:Class`."""
    clients: Annotated[float | None, Between(0, MAX_CLIENTS)] = None
    """The mean number of client flows. By default it is inferred."""
    client_bandwidth: Annotated[Rate | None, Between(1, 1e13)] = None
    """A flow's mean rate. By default it is inferred."""
    traffic: Annotated[Rate | None, Between(0, 1e13)] = None
    """All clients' traffic, counted once for each path. By default it is inferred."""
    reports: bool = True
    """Whether to fetch, log and use the traffic that relays report."""

    def __post_init__(self) -> None:
        _ = self.load  # Refuses figures that contradict each other.

    @property
    def load(self) -> Load:
        return Load(self.clients, self.client_bandwidth, self.traffic, self.reports)


@dataclass(frozen=True)
class PublishConfig:
    scale_to_consensus: bool | None = None
    """Whether to match the consensus's total, which a median across votes needs. By default it does on the public
    network."""
    max_share: Annotated[_Share | None, Between(1e-5, 1)] = None
    """The most of the total that one relay gets. By default it is 0.05 on the public network, as in sbws, and otherwise
    there is no cap."""
    interval: Annotated[Seconds, Between(0, _DAY)] = 0.0
    """The least time between two bandwidth files."""
    keep: Annotated[Seconds, UsuallyDays(), Between(0, 3650 * _DAY)] = 7 * _DAY
    """How long the dated files are kept."""
    file_name: str = "{}.v3bw"
    """The dated files' name, in which the braces stand for the time."""
    vote_for: Annotated[Seconds, UsuallyDays(), Between(3600, 100 * _DAY)] = 28 * _DAY
    """How long a relay keeps its vote after its last pair. If the budget or its interval delays its next visit for
    longer, the vote lasts until that visit fails."""
    significant_digits: Annotated[int | None, Between(1, 10)] = None
    """Rounds the values to so many digits."""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[^/{}.\0][^/{}\0]*|([^/{}.\0][^/{}\0]*)?\{\}[^/{}\0]*", self.file_name):
            raise InputError(
                f"The bandwidth file's name {quoted(self.file_name)} must be like {{}}.v3bw, with no folder."
            )


@dataclass(frozen=True)
class PathsConfig:
    home: Path = Path("diprober-data")
    """The scanner's folder."""
    log: Path | None = None
    """The log's folder. By default it is `log` in `home`."""
    bandwidth_files: Path | None = None
    """The folder of `latest.v3bw` and the dated files. By default it is `v3bw` in `home`."""
    keep_logs: Annotated[Seconds, UsuallyDays(), Between(_DAY, 3650 * _DAY)] = 100 * _DAY
    """How long the log is kept, and so how far back the estimates look. A day is not deleted while a vote rests on
    it."""

    @property
    def log_folder(self) -> Path:
        return self.log or self.home / "log"

    @property
    def bandwidth_folder(self) -> Path:
        return self.bandwidth_files or self.home / "v3bw"

    def tor_folder(self, number: int) -> Path:
        return self.home / f"tor{number}"


@dataclass(frozen=True)
class TorConfig:
    lines: tuple[str, ...] = ()
    """Added to every tor client's torrc, except for options that the scanner sets. A fixed port goes to the first
    client only."""

    def __post_init__(self) -> None:
        for line in self.lines:
            if not line.replace("\t", " ").isprintable():
                raise InputError(
                    f"The tor option {quoted(public_tor_line(line.splitlines()[0]))} must be one line. "
                    "Give each option its own entry."
                )


@dataclass(frozen=True)
class Config:
    scanner: ScannerConfig = field(default_factory=ScannerConfig)
    destinations: tuple[DestinationConfig, ...] = ()
    estimator: EstimatorConfig = field(default_factory=EstimatorConfig)
    publish: PublishConfig = field(default_factory=PublishConfig)
    paths: PathsConfig = field(default_factory=PathsConfig)
    tor: TorConfig = field(default_factory=TorConfig)

    def __post_init__(self) -> None:
        named = (replace(each, contact=each.contact or self.scanner.contact) for each in self.destinations)
        object.__setattr__(self, "destinations", tuple(named))

    def anchored_at(self, folder: Path) -> Self:
        """With the default home, and the paths of certificates, exclusions, logs and plug-ins, taken from `folder`."""
        exclude = (e if parse_exclusions(e) else str(folder / os.path.expanduser(e)) for e in self.scanner.exclude)
        scanner = replace(self.scanner, exclude=tuple(exclude), order=anchored(self.scanner.order, folder))
        if scanner.oniontrace_logs:
            pattern = os.path.join(glob.escape(str(folder)), os.path.expanduser(scanner.oniontrace_logs))
            scanner = replace(scanner, oniontrace_logs=pattern)
        estimator = replace(self.estimator, method=anchored(self.estimator.method, folder))
        paths = (
            replace(self.paths, home=folder / self.paths.home) if self.paths.home == PathsConfig.home else self.paths
        )
        destinations = tuple(destination.anchored_at(folder) for destination in self.destinations)
        return replace(self, scanner=scanner, estimator=estimator, paths=paths, destinations=destinations)
