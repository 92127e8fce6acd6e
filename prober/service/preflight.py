"""Checks the machine and the destinations before a first scan. It starts no tor that could reach a network."""

import math
import os
import re
import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Literal

import numpy as np
import requests

from estimator.errors import DiProberError
from estimator.files.values import MONTH, format_rate, format_size
from estimator.progress import format_span
from estimator.v3bw.publishing import LATEST
from prober.core.link import FULL_LINK
from prober.http.destinations import NEARLY_FULL, check_directly, survey_bytes
from prober.http.download import SMALLEST_FILE, innermost, session_for
from prober.settings.config import Config, DestinationConfig, ScannerConfig
from prober.settings.resolving import settings_of
from prober.settings.secrets import public_url
from prober.settings.tor_lines import lines_for_client
from prober.tor.client import CLIENT_OPTIONS
from prober.tor.process import write_torrc
from prober.tor.programs import find_program, version_fault

_LEAST_FILE_BYTES = 2**28
# A client takes a consensus that is somewhat off, but authorities judge the file's age by their own clock.
_MOST_SKEW = 120
_LEAST_FREE_BYTES = 2 * 2**30
_TIMEOUT = 10
# From the simulated public network: a first pass with its overhead, and the part of a link that a scan can use.
_FIRST_PASS_BYTES = 1.7e12
_USED_LINK = 0.6
# The share of the weight on relays that advertise more than each rate, from Tor Metrics' data of February 2026.
_WEIGHT_ABOVE = {0: 1, 5e6: 0.98, 12.5e6: 0.89, 20e6: 0.75, 30e6: 0.51, 40e6: 0.29, 50e6: 0.17, 70e6: 0.06, 100e6: 0.01}
_NOTABLE_WEIGHT, _MOST_WEIGHT = 0.05, 0.25
_BESIDE_SBWS = (
    "A trial beside sbws is not harmless. A visit can raise a relay's observed bandwidth for five days, and every sbws "
    "multiplies its vote by that. Agree the scan with Tor's network-health team first"
)


@dataclass(frozen=True)
class Finding:
    subject: str
    verdict: Literal["ok", "warning", "FAILED"]
    text: str
    """With the cure, unless all is well."""


def preflight(config: Config) -> Iterator[Finding]:
    yield _tor(config)
    yield from folders(config)
    yield _descriptors(config)
    skews = []
    for destination in config.destinations:
        finding, skew = _destination(destination, config.scanner)
        skews += [] if skew is None else [skew]
        yield finding
    yield _clock(skews)
    yield cost(config)
    if config.scanner.public_network:
        yield from _link(config.scanner)
        yield Finding("other scanners", "warning", _BESIDE_SBWS)


def cost(config: Config) -> Finding:
    scanner = config.scanner
    rate = min(scanner.budget_rate, _USED_LINK * min(scanner.link_rate or math.inf, scanner.max_bandwidth or math.inf))
    if math.isinf(rate) and scanner.public_network:
        return Finding("budget", "warning", 'There is none, which costs over 6 TB a day at 1 Gbit/s. Try "100 GB/day"')
    if math.isinf(rate):
        return Finding("budget", "ok", "There is none")
    bound = "At most" if rate == scanner.budget_rate else "The link allows about"
    text = f"{bound} {format_size(86400 * rate)} a day, and {format_size(MONTH * rate)} in a month of 31 days"
    if not scanner.public_network:
        return Finding("budget", "ok", text)
    seconds = _FIRST_PASS_BYTES / scanner.hosts / rate
    text += f". The first pass takes about {format_span(seconds)}, and the authority can use the file after that"
    if seconds > config.publish.vote_for:
        return Finding("budget", "warning", f"{text}. Votes would then rest on pairs that old, so raise the budget")
    return Finding("budget", "ok", text)


def folders(config: Config) -> Iterator[Finding]:
    """Creates nothing."""
    paths = config.paths
    for subject, folder in (
        ("home", paths.home),
        ("log", paths.log_folder),
        ("bandwidth file", paths.bandwidth_folder),
    ):
        folder = folder.absolute()
        shown = folder / LATEST if subject == "bandwidth file" else folder
        nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))
        closed = [p for p in (nearest, *nearest.parents) if not p.stat().st_mode & 0o011]
        if not nearest.is_dir():
            yield Finding(
                subject, "FAILED", f"{shown} cannot be written, since {nearest} is a file. Choose another place"
            )
        elif not os.access(nearest, os.W_OK | os.X_OK):
            cure = "Check as the service's user, or give that user the folder"
            yield Finding(
                subject, "FAILED", f"{shown} cannot be written, since {nearest} is closed to this user. {cure}"
            )
        elif subject == "bandwidth file" and closed:
            cure = f"If the authority runs as another, `chmod o+x {closed[0]}`"
            yield Finding(subject, "warning", f"{shown} can be written, but only its owner could read it. {cure}")
        elif subject == "log" and (free := shutil.disk_usage(nearest).free) < _LEAST_FREE_BYTES:
            yield Finding(
                subject, "warning", f"{shown} has {free / 1e9:.1f} GB free. Make room for 2, or lower keep_logs"
            )
        else:
            yield Finding(subject, "ok", f"{shown} can be written")


def _tor(config: Config) -> Finding:
    try:
        said = subprocess.run(
            [find_program("tor"), "--version"], capture_output=True, text=True, timeout=_TIMEOUT
        ).stdout
        if fault := version_fault(said, config.scanner.public_network):
            return Finding("tor", "FAILED", fault)
        with tempfile.TemporaryDirectory() as folder:
            lines = [*CLIENT_OPTIONS, *lines_for_client(config.tor.lines, 1), "DisableNetwork 1"]
            command = [*write_torrc(Path(folder), lines), "--verify-config"]
            result = subprocess.run(command, capture_output=True, text=True, timeout=_TIMEOUT)
    except (DiProberError, OSError, subprocess.TimeoutExpired) as error:
        return Finding("tor", "FAILED", str(error))
    if result.returncode:
        complaints = re.findall(r"\[warn\] (.*)", result.stdout)[-1:] or [result.stderr.strip()[-200:]]
        return Finding("tor", "FAILED", f"It refuses its options ({complaints[0]}). Correct tor.lines or extra_lines")
    return Finding("tor", "ok", f"{said.splitlines()[0].rstrip('.')} accepts its options")


def _descriptors(config: Config) -> Finding:
    """Each circuit has a socket here, and in its tor client another and perhaps a connection."""
    needed = 4 * config.scanner.slots * settings_of(config).allowance.max_width + 256
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        cure = "Raise it (LimitNOFILE in the unit, or `ulimit -Hn`), or lower scanner.slots"
        return Finding("open files", "FAILED", f"The limit is {hard}, and {needed} may be needed. {cure}")
    return Finding("open files", "ok", f"The limit allows the {needed} that may be needed")


def _destination(config: DestinationConfig, scanner: ScannerConfig) -> tuple[Finding, float | None]:
    """Also how far our clock is ahead of the server's."""
    url = config.public_url
    if not config.check_directly:
        return Finding(
            url, "warning", "Not tried, since check_directly is off. Turn it on if this host can reach it"
        ), None
    try:
        with session_for(config, None) as session:
            headers = {"Range": "bytes=1-1"}
            with session.get(
                config.url, headers=headers, stream=True, timeout=_TIMEOUT, allow_redirects=False
            ) as answer:
                skew = _skew(answer.headers.get("Date", ""))
    except requests.exceptions.SSLError as error:
        cure = "Renew its certificate, check the clock, or give `verify` the certificate to trust"
        return Finding(url, "FAILED", f"TLS failed ({innermost(error)}). {cure}"), None
    except OSError as error:
        return Finding(url, "FAILED", f"It does not answer ({innermost(error)}). Check the URL and the server"), None
    if fault := _fault_in(answer):
        return Finding(url, "FAILED", fault), skew
    if isinstance(rate := check_directly(config, survey_bytes(config)), str):
        return Finding(url, "FAILED", f"A download failed ({rate}). Check the server's log"), skew
    size = int(answer.headers["Content-Range"].rpartition("/")[2])
    sound = f"{'TLS, ' * config.is_https}ranges, {size / 2**30:.3g} GiB, {format_rate(rate)}"
    if scanner.public_network and (slow := _too_slow(url, sound, NEARLY_FULL * rate, "Use a faster server or link")):
        return slow, skew
    if size < _LEAST_FILE_BYTES:
        return Finding(
            url, "warning", f"{sound}. A fast circuit would keep reaching its end; serve 1 GiB or more"
        ), skew
    if scanner.link_rate and rate < 0.6 * scanner.link_rate:
        return Finding(
            url, "warning", f"{sound}. That is well under link_rate, and will limit the scan; use a faster server"
        ), skew
    return Finding(url, "ok", sound), skew


def _link(scanner: ScannerConfig) -> Iterator[Finding]:
    for setting, rate, usable in (
        ("link_rate", scanner.link_rate, FULL_LINK),
        ("max_bandwidth", scanner.max_bandwidth, 1),
    ):
        if rate and (slow := _too_slow(setting, f"It is {format_rate(rate)}", usable * rate, "Use a faster link")):
            yield slow


def _too_slow(subject: str, facts: str, measurable_rate: float, cure: str) -> Finding | None:
    """A finding if much of the public network's weight is on relays that are faster than we could measure."""
    share = float(np.interp(measurable_rate, list(_WEIGHT_ABOVE), list(_WEIGHT_ABOVE.values())))
    if share <= _NOTABLE_WEIGHT:
        return None
    text = f"{facts}. Relays with {share:.0%} of the weight are too fast for that, and may be only bounded. {cure}"
    return Finding(subject, "FAILED" if share > _MOST_WEIGHT else "warning", text)


def _fault_in(answer: requests.Response) -> str:
    if answer.is_redirect:
        return (
            f"It redirects to {public_url(answer.headers['Location'])[:200]}, which probes do not follow. Give that URL"
        )
    if answer.status_code == 200:
        return "It ignores Range requests. Serve a static file without compression, or pass the Range header on"
    size = answer.headers.get("Content-Range", "").rpartition("/")[2]
    if answer.status_code == 416 or (size.isdecimal() and len(size) < 19 and int(size) < SMALLEST_FILE):
        has = f"has only {size} bytes" if size.isdecimal() else "is too small"
        return f"Its file {has}, as one for sbws's uploads would. DiProber downloads, so serve 1 GiB or more"
    if answer.status_code != 206:
        return f"It answers with status {answer.status_code}. Check the URL's path, and what the server allows"
    if not re.fullmatch(r"bytes 1-1/\d{1,19}", answer.headers.get("Content-Range", "")):
        return "Its Content-Range is not the one asked for. Serve a static file, with no cache in between"
    return ""


def _skew(date: str) -> float | None:
    try:
        return time.time() - parsedate_to_datetime(date).timestamp()
    except (ValueError, OverflowError):
        return None


def _clock(skews: list[float]) -> Finding:
    if not skews:
        return Finding(
            "clock", "warning", "No destination told its time. See that `timedatectl` says it is synchronized"
        )
    if abs(skew := min(skews, key=abs)) > _MOST_SKEW:
        way = "ahead of" if skew > 0 else "behind"
        return Finding("clock", "FAILED", f"It is {abs(skew):.0f} s {way} the destination's. Run NTP on both machines")
    return Finding("clock", "ok", f"It is within {max(abs(skew), 1):.0f} s of the destination's")
