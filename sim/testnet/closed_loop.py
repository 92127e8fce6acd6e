"""Scans the private network in closed loop: flows, scan, estimate, bandwidth file, new consensus."""

from collections.abc import Callable, Iterator

from estimator.log.record import Record
from prober.service.main_loop import Service
from sim.testnet.network import PrivateNetwork


def run_epochs(
    network: PrivateNetwork, service: Service, epochs: int, on_file: Callable[[str], None] = lambda text: None
) -> Iterator[list[Record]]:
    """Yields each epoch's records before its estimates are published, while its flows still run."""
    for _ in range(epochs):
        network.redraw_flows()
        yield service.scan_epoch()
        on_file(text := service.bandwidth_file())
        network.publish(text, also_seen_by=service.tors.network)
