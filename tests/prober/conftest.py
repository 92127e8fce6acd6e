import json

import pytest

from prober.http.destination_server import serving
from prober.settings.config import Config, DestinationConfig, PathsConfig, ScannerConfig, TorConfig
from tests.support import mock_tor
from tests.support.mock_scanning import PRIVATE
from tests.support.samples import current_consensus
from tests.support.scans import Scan
from tests.support.servers import PickyServer


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "consensus").write_text(current_consensus([("Fast", 100)] * 24))
    monkeypatch.setenv("DIPROBER_TOR", str(mock_tor.install(tmp_path)))
    monkeypatch.setenv("MOCK_CONSENSUS", str(tmp_path / "consensus"))
    destination = DestinationConfig("http://127.0.0.1:80/file", check_directly=False, max_failures=1000)
    return Config(
        ScannerConfig(slots=3), (destination,), paths=PathsConfig(tmp_path / "home"), tor=TorConfig((PRIVATE,))
    )


@pytest.fixture
def config_file(config, tmp_path):
    def write(lines=(PRIVATE,)):
        destination = '[[destinations]]\nurl = "http://127.0.0.1:80/file"\ncheck_directly = false\nmax_failures = 1000'
        (tmp_path / "c.toml").write_text(f"{destination}\n[tor]\nlines = {json.dumps(lines)}\n")
        return tmp_path / "c.toml"

    return write


@pytest.fixture
def scan(tmp_path):
    with serving(server := PickyServer()):
        yield Scan(tmp_path, server)
