"""Keeps a private network running between commands, and runs programs inside its namespace."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from estimator.errors import DiProberError, InputError
from estimator.files.writing import is_locked

_STATE = "testnet.json"
_STOP_DEADLINE = 30


def start(folder: Path, options: list[str]) -> None:
    """Start `diprober testnet hold` detached, and wait until its network is ready."""
    if is_locked(folder):
        raise InputError(f"A network is already running in {folder}. Stop it with `diprober testnet stop`.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _STATE).unlink(missing_ok=True)
    command = [sys.executable, "-m", "diprober", "testnet", "hold", "--dir", str(folder), *options]
    with open(folder / "testnet.log", "wb") as log:
        holder = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
    try:
        while not (folder / _STATE).exists():
            if holder.poll() is not None:
                said = (folder / "testnet.log").read_text(errors="replace").strip().removeprefix("error: ")
                raise (InputError if holder.returncode == 2 else DiProberError)(said)
            time.sleep(0.2)
    except KeyboardInterrupt:
        holder.terminate()
        raise


def announce(folder: Path, isolated: bool) -> None:
    """Called by the holder once the network is ready."""
    temporary = folder / f".{_STATE}"
    temporary.write_text(json.dumps({"pid": os.getpid(), "isolated": isolated}))
    temporary.replace(folder / _STATE)


def command_inside(folder: Path, command: list[str]) -> list[str]:
    pid, isolated = _holder(folder)
    if not isolated:
        return command
    if not shutil.which("nsenter"):
        raise DiProberError("nsenter was not found. Install the util-linux package.")
    same_users = os.readlink(f"/proc/{pid}/ns/user") == os.readlink("/proc/self/ns/user")
    return [
        "nsenter",
        f"--target={pid}",
        "--net",
        *([] if same_users else ["--user", "--preserve-credentials"]),
        "--",
        *command,
    ]


def stop(folder: Path) -> None:
    pid, _ = _holder(folder)
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + _STOP_DEADLINE
    while is_locked(folder):
        if time.monotonic() > deadline:
            raise DiProberError(f"The network did not stop. End process {pid}, and its tor processes go with it.")
        time.sleep(0.1)
    (folder / _STATE).unlink(missing_ok=True)


def _holder(folder: Path) -> tuple[int, bool]:
    # The lock proves that the number is still the holder's, not that of a later process.
    if not is_locked(folder) or not (folder / _STATE).exists():
        raise InputError(f"No network is running in {folder}. Start one with `diprober testnet start`.")
    state = json.loads((folder / _STATE).read_text())
    return state["pid"], state["isolated"]
