"""The demo: a private network, scanned in closed loop, with the estimates beside the truth."""

import itertools
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from diprober.assessment import Assessment, Method
from diprober.report.page import render
from diprober.text.layout import Text
from diprober.text.tables import estimates_csv, estimates_table
from diprober.text.verdict import log_load
from estimator.files.tables import csv_text
from estimator.files.values import format_rate
from estimator.files.writing import locked, write_atomically
from estimator.inputs.loading import load_measurements
from estimator.log.record import Record, joint_test_of
from estimator.methods.names import SINGLE_CIRCUIT_METHODS
from estimator.v3bw.publishing import LATEST
from prober.service.main_loop import Service
from prober.settings.config import EstimatorConfig, PathsConfig
from prober.tor.programs import find_program
from sim.testnet.clients.load import LoadName
from sim.testnet.closed_loop import run_epochs
from sim.testnet.conditions import Conditions
from sim.testnet.network import PrivateNetwork

logger = logging.getLogger(__name__)

_RESULTS = ("log", "truth.csv", "estimates.csv", LATEST, "report.html")


def run_demo(
    out: Path,
    load: LoadName,
    epochs: int,
    relays: int,
    seed: int,
    method: str,
    conditions: Conditions = Conditions.IDEAL,
) -> Text:
    """Returns the table of estimates against the truth."""
    for program in ("tor", "tor-gencert"):
        find_program(program)
    network = PrivateNetwork(out / ".network", relays, seed, load, conditions)
    estimator = EstimatorConfig(method)
    Method(method).build()  # A mistake in a plug-in should not have to wait for the network.
    if method in SINGLE_CIRCUIT_METHODS:
        told = network.true_load()
        estimator = EstimatorConfig(method, told.clients, round(told.client_bandwidth or 1))
        logger.info("%s is told --clients %g --client-bandwidth %d", method, told.clients, estimator.client_bandwidth)
    with locked(out):
        _set_aside_earlier_results(out)
        logger.info(
            "Starting %d tor relays (seed %d, conditions: %s); their first consensus takes up to a minute",
            len(network.hosts),
            seed,
            conditions,
        )
        with network:
            write_truth(network, out / "truth.csv")
            config = network.scanner_config(PathsConfig(network.folder / "scanner", out / "log"))
            with Service(replace(config, estimator=estimator), show_record) as service:
                logger.info("Scanning %d shaped relays %d times, with load %r", relays, epochs, load)
                for number, _ in enumerate(
                    run_epochs(network, service, epochs, partial(write_atomically, out / LATEST)), 1
                ):
                    found = Assessment(
                        load_measurements([out / "log"]), Method(method, estimator.load), truth=network.truth
                    )
                    write_atomically(out / "estimates.csv", estimates_csv(found))
                    waiting = "" if network.is_steady else ". Waiting for the consensus to carry it"
                    logger.info("Epoch %d of %d: mean error %.1f%%%s", number, epochs, 100 * found.score.error, waiting)
        write_atomically(out / "report.html", render(found))
    log_load(found.estimates.load)
    caveat = [] if network.shaped else ["The truth is approximate: tor's own rate limit set it.\n"]
    return [*estimates_table(found), *caveat]


def write_truth(network: PrivateNetwork, path: Path) -> None:
    rows = [(h.fingerprint, round(h.node.capacity), h.node.nickname, h.node.role) for h in network.targets]
    write_atomically(path, csv_text(("fingerprint", "capacity", "nickname", "class"), sorted(rows)))


def show_record(record: Record) -> None:
    if record.type == "joint":
        logger.info(
            "  %-19s and %d more, jointly: %s", record.nickname, len(record.members) - 1, _joint_outcome(record)
        )
    elif record.is_success and record.m2:
        logger.info(
            "  %-19s %2d circuits   m1 %11s   m2 %11s   %s",
            record.nickname,
            2 * record.width,
            format_rate(record.m1) if record.m1 else "(short)",
            format_rate(record.m2),
            "filled" if record.limit == "target" else f"a lower bound (limit: {record.limit})",
        )
    else:
        logger.info(
            "  %-19s failed: %s (%s; at fault: %s)",
            record.nickname,
            record.cause,
            record.detail,
            record.blame,
        )


def _joint_outcome(record: Record) -> str:
    if record.cause or record.limit:
        return f"failed: {record.cause} ({record.detail})" if record.cause else f"open (limit: {record.limit})"
    test = joint_test_of(record)
    alone, together = (format_rate(rate) for rate in test.rates.sum(axis=0))
    verdict = "they give way to each other" if test.shows_sharing else "no shared link"
    return f"{alone} apart and {together} together; {verdict}"


def _set_aside_earlier_results(out: Path) -> None:
    """Another network's log would mix into this one's."""
    if earlier := [out / name for name in _RESULTS if (out / name).exists()]:
        place = next(path for n in itertools.count(1) if not (path := out / f".earlier-{n}").exists())
        place.mkdir()
        for path in earlier:
            path.rename(place / path.name)
        logger.info("Earlier results were moved to %s", place)
