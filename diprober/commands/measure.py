"""Measures a few relays now. It runs a scanner in a temporary folder, and publishes nothing."""

import contextlib
import logging
import math
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from diprober.assessment import Assessment, Method
from diprober.commands.scan import Setup, ready_to_probe
from diprober.text.measured import MeasuredRelay, measured_relay
from diprober.text.records import show_record
from estimator.errors import DiProberError, InputError
from estimator.files.values import find_relay
from estimator.files.writing import is_locked, locked
from estimator.interface import Load
from estimator.log.measurements import from_records
from estimator.log.record import Record
from estimator.log.writer import LogWriter
from estimator.methods.names import DEFAULT_METHOD, is_plugin
from estimator.methods.net.usual_traffic import MOST_CREDIT, reported_total
from estimator.pairs import Mark, Pairs
from estimator.plugins import AnyMethod
from estimator.progress import Progress
from prober.http.destinations import check_directly
from prober.live.pausing import visitors_turn
from prober.service.health import Deployment
from prober.service.main_loop import Service
from prober.settings.config import Config, PathsConfig, TorConfig
from prober.settings.tor_lines import lines_beside_a_scanner
from prober.tor.directory import Relay
from prober.tor.traffic_reports import extra_info

logger = logging.getLogger(__name__)

# A weighted median of so many reports is within a few percent of all relays'.
_SAMPLED_REPORTS = 400
_REPORTS_DEADLINE, _LEAST_CUT = 60, 0.02


def measure_relays(
    setup: Setup, names: Sequence[str], repeat: int, log: Path | None, method: AnyMethod | None = None
) -> list[MeasuredRelay]:
    """Without a `method`, it is a configured plug-in, or else diprober-net, since only that gives intervals."""
    configured = setup.config.estimator.method
    chosen = Method.of(method or (configured if is_plugin(configured) else DEFAULT_METHOD))
    chosen.build()  # A mistake in it should not have to wait for the measurements.
    if not names or repeat < 1:
        raise InputError("Name at least one relay, and measure it at least once.")
    if setup.chutney:  # A wrong name should not have to wait for a consensus.
        nodes = {node.fingerprint: node.nickname for node in setup.chutney.nodes if node.is_relay}
        names = [find_relay(name, nodes, str(setup.chutney.folder)) for name in names]
    records: list[Record] = []
    with contextlib.ExitStack() as stack:
        home = PathsConfig(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="diprober-"))))
        config = stack.enter_context(ready_to_probe(replace(setup, config=_for_a_visit(setup.config, home))))
        _check_destinations(config)
        keep = stack.enter_context(_keeping(records, log))
        stack.enter_context(visitors_turn(setup.config.paths))
        _copy_directory(setup.config.paths, home)
        service = stack.enter_context(Service(config, keep))
        listed = service.tors.network().relays
        nicknames = {fingerprint: relay.status.nickname for fingerprint, relay in listed.items()}
        targets = list(dict.fromkeys(find_relay(name, nicknames, "the consensus") for name in names))
        service.scanner.measure_only(targets)
        if excluded := [nicknames[relay] for relay in targets if relay in service.scanner.exclusions.intervals]:
            raise InputError(
                f"scanner.exclude lists {', '.join(excluded)}. Ask its owner before you take it out of there."
            )
        reported = _reported_total(service, [listed[relay] for relay in targets])
        for _ in range(repeat):
            if not any(record.is_success for record in service.scan_epoch()):
                break
    given = config.estimator.load
    load = given if given.total_traffic is not None or math.isnan(reported) else replace(given, traffic=reported)
    current = {relay: listed[relay].record(time=0) for relay in targets}
    assessment = Assessment(from_records(records), replace(chosen, load=load), Deployment(current=current))
    return [
        measured_relay(
            assessment,
            relay,
            [record for record in records if record.fingerprint == relay],
            lambda pair: _source(pair, load, load is given),
        )
        for relay in targets
    ]


def _for_a_visit(config: Config, paths: PathsConfig) -> Config:
    """One visit leaves nothing to compare covert pairs or joint tests with."""
    return replace(
        config,
        scanner=replace(
            config.scanner, joint_share=0, covert_share=0, hosts=1, host_number=1, budget="none", short_visits=False
        ),
        estimator=replace(config.estimator, method=DEFAULT_METHOD),
        paths=paths,
        tor=TorConfig(lines_beside_a_scanner(config.tor.lines)),
    )


@contextlib.contextmanager
def _keeping(records: list[Record], log: Path | None) -> Iterator[Callable[[Record], None]]:
    with contextlib.ExitStack() as stack:
        writer = None
        if log:
            stack.enter_context(locked(log))
            writer = stack.enter_context(contextlib.closing(LogWriter(log)))

        def keep(record: Record) -> None:
            records.append(record)
            show_record(record)
            if writer:
                writer.append([record])

        yield keep


def _check_destinations(config: Config) -> None:
    """Fails at once if no destination works. A service would wait for one, but here a person is waiting."""
    faults = []
    for destination in config.destinations:
        if not destination.check_directly or not isinstance(fault := check_directly(destination), str):
            return
        faults.append(f"{destination.public_url} is unusable ({fault}).")
    raise DiProberError(f"{' '.join(faults)} Check its server, or give --destination URL.")


def _copy_directory(scanners: PathsConfig, ours: PathsConfig) -> None:
    """A running scanner's copy is current, which spares us and the authorities a download of the whole directory."""
    if is_locked(scanners.home):
        ours.tor_folder(1).mkdir(0o700)
        with contextlib.suppress(OSError):
            for file in scanners.tor_folder(1).glob("cached-*"):
                shutil.copyfile(file, ours.tor_folder(1) / file.name)


def _reported_total(service: Service, targets: list[Relay]) -> float:
    """The network's total traffic, or NaN. As in a scan, it caps each target's own traffic report."""
    if not service.config.estimator.reports:
        return math.nan
    measurable = service.tors.network().measurable(service.config.scanner.helpers)
    relays = sorted(measurable.values(), key=lambda relay: -sum(relay.p))
    sample, client = relays[:: len(relays) // _SAMPLED_REPORTS + 1], service.tors.clients[0]
    awaited, deadline = [*targets, *sample], time.monotonic() + _REPORTS_DEADLINE
    with Progress("Waiting for the relays' traffic reports", is_event=True):
        while time.monotonic() < deadline:
            awaited = [
                r for r in awaited if service.local.traffic(r.fingerprint) is None and extra_info(client, r) is None
            ]
            # In a large network, a few of the reports never arrive.
            if len(awaited) <= len(sample) // 10 and not any(target in awaited for target in targets):
                break
            time.sleep(0.5)
    reports = np.array([service.reported_traffic(relay.fingerprint) for relay in sample], float)
    marks = [Mark.COUNTED * (service.local.traffic(relay.fingerprint) is not None) for relay in sample]
    pairs = Pairs.of((), range(len(sample)), [relay.p for relay in sample], relayed=reports, marks=marks)
    return reported_total(pairs) if sample else math.nan


def _source(pair: Record, load: Load, is_given: bool) -> str:
    if pair.is_counted:
        return "control-port"
    if not (w := pair.p_guard + pair.p_middle + pair.p_exit):
        return "no-weight"
    if load.total_traffic is None:
        return "inferred"
    if pair.relayed is None:
        return "given" if is_given else "weight"
    # On an idle network the cap removes only directory traffic, which is too little to mention.
    if pair.relayed - MOST_CREDIT * load.total_traffic * w > _LEAST_CUT * pair.total:
        return "capped-report"
    return "report"
