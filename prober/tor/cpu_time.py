"""How much CPU a process and the whole machine have used, by Linux's counters. They are zeros elsewhere."""

import os
from pathlib import Path


def thread_seconds(pid: int) -> tuple[float, float]:
    """How long the process's main thread has run, and waited for a core. tor relays all its cells on that thread."""
    try:
        running, waiting, *_ = Path(f"/proc/{pid}/schedstat").read_text().split()
    except (OSError, ValueError):
        return 0.0, 0.0
    return int(running) / 1e9, int(waiting) / 1e9


def busy_and_idle_ticks() -> tuple[float, float]:
    """Summed over the cores that we may use. Time that a hypervisor withheld counts as busy."""
    try:
        ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
        cores = [list(map(int, ticks[:8])) for name, *ticks in rows if name in ours]
    except (OSError, ValueError, AttributeError):
        return 0.0, 0.0
    idle = sum(sum(ticks[3:5]) for ticks in cores)
    return sum(map(sum, cores)) - idle, idle
