"""A tor process that cannot outlive us."""

import contextlib
import os
import shutil
import socket
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from estimator.errors import DiProberError
from prober.tor.programs import find_program

# The kernel takes the thread that started a child for its parent, and this one lasts as long as the process.
_PARENT_THREAD = ThreadPoolExecutor(1, "tor-parent")

Surroundings = Callable[[], contextlib.AbstractContextManager[object]]
"""Entered by the thread that starts tor, so that tor can inherit another network namespace."""


def torrc_string(text: object) -> str:
    """`text` as one torrc value, whatever characters it holds."""
    escaped = (chr(b) if 32 <= b < 127 and b not in b'"\\' else f"\\x{b:02x}" for b in os.fsencode(str(text)))
    return '"' + "".join(escaped) + '"'


def write_torrc(folder: Path, lines: Iterable[str]) -> list[str]:
    """Write folder/torrc, and return the command that runs tor on it and on no system-wide defaults."""
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    folder = folder.resolve()
    (folder / "torrc").write_text("\n".join([f"DataDirectory {torrc_string(folder)}", *lines, ""]))
    (folder / "defaults").write_text("")
    return [find_program("tor"), "-f", str(folder / "torrc"), "--defaults-torrc", str(folder / "defaults")]


@cache
def _killed_with_us() -> list[str]:
    """A command prefix under which the kernel ends a child when we end, since tor can deadlock on its way out."""
    prefix = [shutil.which("setpriv") or "", "--pdeathsig", "KILL", "--"]
    return prefix if prefix[0] and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0 else []


class TorProcess:
    """`control` is an owning control connection: tor exits when it closes, even if we die by SIGKILL."""

    def __init__(self, folder: Path, lines: Iterable[str], within: Surroundings = contextlib.nullcontext) -> None:
        self.folder = folder
        command = write_torrc(folder, ["Log notice stdout", "ShutdownWaitLength 0", *lines])
        self.control, theirs = socket.socketpair()
        self._log = folder / "tor.log"
        if self._log.exists():
            self._log.replace(folder / "tor.previous.log")

        def start() -> subprocess.Popen[bytes]:
            with theirs, open(self._log, "ab") as log, within():
                return subprocess.Popen(
                    [*_killed_with_us(), *command, "__OwningControllerFD", str(theirs.fileno())],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    # Debian's tor would report to systemd as if it were the service.
                    env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,  # Ctrl-C is for us; we then stop tor in order.
                )

        self._process = _PARENT_THREAD.submit(start).result()
        self.pid = self._process.pid

    def running(self) -> bool:
        return self._process.poll() is None

    def failure(self, what: str) -> DiProberError:
        lines = self._log.read_text(errors="replace").splitlines()
        complaints = [line.split("] ", 1)[-1] for line in lines if "[warn]" in line or "[err]" in line]
        said = " / ".join((complaints or lines)[-3:])
        return DiProberError(f"tor {what}. It said: {said} (see {self._log})")

    def kill(self) -> None:
        self._process.kill()

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(2)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self.control.close()
