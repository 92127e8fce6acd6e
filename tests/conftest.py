from sim.testnet.links.namespace import isolate

# First, while there are no threads. No test can then reach anything but its own loopback.
isolate()

import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.commands import OFFLINE_COMMANDS, run_in_process

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs a browser or real tor is slow, except for the one smoke test."""
    for item in items:
        needs_tor = item.path.parent.name == "real_tor" and not item.get_closest_marker("smoke")
        if needs_tor or "browser" in item.fixturenames:
            item.add_marker("slow")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real Tor documents in ../shared/data are not here")
    return folder


@pytest.fixture
def cli(tmp_path):
    """Runs the command line in tmp_path, and checks its exit status. Only a command that needs one gets a process."""

    def run(*arguments, status=0, timeout=400, **options):
        arguments = [*map(str, arguments)]
        if arguments and arguments[0] in OFFLINE_COMMANDS and options.keys() <= {"input"}:
            result = run_in_process(arguments, tmp_path, **options)
        else:
            command = [sys.executable, "-m", "diprober", *arguments]
            result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout, **options)
        assert "Traceback" not in result.stderr
        assert result.returncode == status, result.stderr
        return result

    return run
