import pytest

from sim.testnet.links import namespace
from sim.testnet.network import PrivateNetwork


@pytest.fixture(scope="session")
def network(tmp_path_factory):
    with PrivateNetwork(tmp_path_factory.mktemp("network"), relays=6) as network:
        yield network


@pytest.fixture(scope="module")
def slow_links(network):
    """For tests that are not about rates: all links as slow as the slowest, which leaves the cores to the others."""
    if network.shaped:
        namespace.shape({host.address: network.targets[0].node.link_rate for host in network.targets})
    yield
    if network.shaped:
        namespace.shape({host.address: host.node.link_rate for host in network.targets})
