"""How fast a long log is re-estimated: python -m benchmarks.reestimation"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from estimator.log.writer import log_files

_RELAYS = 10_000


def _diprober(*arguments: str) -> tuple[float, float]:
    """The whole command's seconds and peak MiB."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "diprober", "--quiet", *arguments], stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit(f"diprober {arguments[0]} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def _parse_time(log: Path) -> float:
    seconds = 0.0
    for path in log_files(log):
        lines, started = path.read_text().splitlines(), time.perf_counter()
        for line in lines:
            json.loads(line)
        seconds += time.perf_counter() - started
    return seconds


def main(folder: Path) -> None:
    earlier = None
    for epochs in (10, 100, 1000)[: int(sys.argv[1]) if len(sys.argv) > 1 else 3]:
        log = folder / str(epochs)
        settings = f"--set=scale={_RELAYS / 6037}", "--set=weight_jitter=0.15", "--noise=0.1", "--load=under"
        _diprober("simulate", "--method=actual", *settings, f"--epochs={epochs}", f"--log={log}")
        if earlier is None:
            _diprober("estimate", str(log))  # Fills the compiler's cache.
        parsing, (seconds, memory) = _parse_time(log), _diprober("estimate", str(log), "--format=csv")
        growth = f", {seconds / earlier:.1f} times the last" if earlier else ""
        print(
            f"{epochs * _RELAYS:>10,} records: {seconds:.1f} s, {seconds / parsing:.2f} times json.loads, "
            f"{memory:.0f} MiB{growth}",
            flush=True,
        )
        earlier = seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
