"""Runs `diprober scan` in the background, as a service manager would, on the stand-in for tor that forwards streams."""

import contextlib
import json
import os
import subprocess
import sys

from tests.support import forwarding_tor, mock_tor
from tests.support.mock_scanning import PRIVATE
from tests.support.waiting import wait_until


class Scan:
    def __init__(self, folder, server):
        self.folder, self.server, self.process = folder, server, None
        self.config, self.log = folder / "scan.toml", folder / "diprober-data" / "log"
        self.environment = os.environ | {
            "WORLD": str(folder / "world.json"),
            "DIPROBER_TOR": str(mock_tor.install(folder, forwarding_tor.__file__)),
        }
        self.set_world()
        self.configure()

    def set_world(self, relays=30, rate=5e5, **more):
        (self.folder / "world.json").write_text(json.dumps({"relays": relays, "rate": rate, **more}))

    def configure(self, destination="", sections="", **scanner):
        settings = {"two_hops": False, "slots": 1, "window": 0.6, "max_width": 2, "joint_share": 0} | scanner
        lines = ["[scanner]", *(f"{key} = {json.dumps(value)}" for key, value in settings.items())]
        lines += ["[[destinations]]", f'url = "{self.server.url}"', destination]
        self.config.write_text("\n".join([*lines, "[tor]", f'lines = ["{PRIVATE}"]', sections]))

    @contextlib.contextmanager
    def running(self, *options):
        command = [sys.executable, "-m", "diprober", "scan", "--config", self.config, *options]
        with open(self.folder / "said", "w") as said:
            self.process = subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=said, stderr=said)
        try:
            yield
        finally:
            self.process.terminate()
            self.process.wait()
        assert "Traceback" not in self.said

    @property
    def said(self):
        return (self.folder / "said").read_text()

    def records(self, *types):
        texts = []
        for file in sorted(self.log.glob("*.jsonl")):
            # The scanner may compress an old day meanwhile, and a test may put a folder in a day's place.
            with contextlib.suppress(FileNotFoundError, IsADirectoryError):
                texts.append(file.read_text())
        whole_lines = (line for text in texts for line in text.split("\n")[:-1])
        return [record for record in map(json.loads, whole_lines) if record["type"] in types]

    def until(self, has_happened):
        wait_until(lambda: has_happened() or self.process.poll() is not None)
        assert has_happened(), self.said
