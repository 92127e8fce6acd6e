"""Unpacks tor and iproute2 into the user's cache. That needs no root, and starts no service."""

import logging
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from estimator.errors import DiProberError
from prober.tor.programs import PACKAGES, MissingProgramError, find_program, tools_folder

logger = logging.getLogger(__name__)


def install_missing() -> None:
    missing = [name for name in PACKAGES if not _is_present(name)]
    if not missing:
        return
    packages = sorted({PACKAGES[name] for name in missing})
    if not shutil.which("apt-get"):
        if "tor" not in packages:
            logger.warning("Without iproute2 (Linux only), the private network's capacities are approximate")
            return
        raise DiProberError(
            f"Missing: {', '.join(missing)}. Install {' and '.join(packages)} with your system's package manager "
            "(such as `dnf install tor iproute-tc` or `brew install tor`); no tor service needs to run."
        )
    logger.info("Unpacking %s into %s", " and ".join(packages), tools_folder())
    root = tools_folder() / "root"
    unpack(packages, root)
    libraries = ":".join(str(path) for pattern in ("usr/lib/*-linux-*", "lib/*-linux-*") for path in root.glob(pattern))
    for name in missing:
        folders = ":".join(str(root / folder) for folder in ("usr/bin", "usr/sbin", "bin", "sbin"))
        program = shutil.which(name, path=folders)
        if program is None:
            raise DiProberError(f"The {PACKAGES[name]} package has no {name}. Install it some other way.")
        wrapper = tools_folder() / "bin" / name
        wrapper.parent.mkdir(exist_ok=True)
        environment = f"export LD_LIBRARY_PATH={shlex.quote(libraries)}\n" if libraries else ""
        wrapper.write_text(f'#!/bin/sh\n{environment}exec {shlex.quote(program)} "$@"\n')
        wrapper.chmod(0o755)


def unpack(packages: list[str], root: Path) -> None:
    """Unpack Debian packages, and the dependencies that this machine lacks, below `root`."""
    root.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "lists" / "partial").mkdir(parents=True)
        # Package lists of our own, since the system's may be stale and only root can renew them.
        options = (f"Dir::State::Lists={scratch}/lists", f"Dir::Cache={scratch}", "Debug::NoLocking=1")
        apt = ["apt-get", "-qq", *(f"-o{option}" for option in options)]
        _run([*apt, "update"], scratch, check=False)  # One broken third-party source need not stop us.
        plan = _run([*apt, "--simulate", "--no-install-recommends", "install", *packages], scratch)
        _run([*apt, "download", *{*packages, *re.findall(r"^Inst (\S+)", plan, re.MULTILINE)}], scratch)
        for archive in Path(scratch).glob("*.deb"):
            _run(["dpkg", "-x", str(archive), str(root.resolve())], scratch)


def _is_present(name: str) -> bool:
    try:
        find_program(name)
    except MissingProgramError:
        return False
    return True


def _run(command: list[str], folder: str, check: bool = True) -> str:
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if check and result.returncode:
        raise DiProberError(
            f"{command[0]} failed: {result.stderr.strip()[-400:]}\n"
            "Check the connection, or install tor and iproute2 yourself."
        )
    return result.stdout
