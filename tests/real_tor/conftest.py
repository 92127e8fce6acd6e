import pytest

from sim.testnet.network import PrivateNetwork


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with PrivateNetwork(tmp_path_factory.mktemp("network"), relays=6) as network:
        yield network
