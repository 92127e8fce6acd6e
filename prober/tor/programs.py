"""Finds tor and the other programs that DiProber starts."""

import os
import re
import shutil
from pathlib import Path

from estimator.errors import DiProberError

PACKAGES = {"tor": "tor", "tor-gencert": "tor", "ip": "iproute2", "tc": "iproute2"}


class MissingProgramError(DiProberError):
    pass


def tools_folder() -> Path:
    """Where `diprober setup` unpacks programs."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "diprober" / "tools"


def find_program(name: str) -> str:
    variable = "DIPROBER_" + name.upper().replace("-", "_")
    if chosen := os.environ.get(variable):
        if found := shutil.which(chosen):
            return os.path.abspath(found)
        raise DiProberError(f"{variable} is {chosen}, which is not a program. Correct it or unset it.")
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/sbin", str(tools_folder() / "bin")]
    if tor := os.environ.get("DIPROBER_TOR"):
        folders.insert(0, os.path.dirname(tor))
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return os.path.abspath(found)
    raise MissingProgramError(
        f"{name} was not found. Run `diprober setup` (Debian, Ubuntu), install the "
        f"{PACKAGES.get(name, name)} package, or set {variable} to the program's path."
    )


def version_fault(said: str, is_public: bool) -> str:
    """What is wrong with a tor that gives its version so, with the cure. The public network shuts 0.4.8 out."""
    oldest, found = (0, 4, 9 if is_public else 8), re.search(r"\d+(\.\d+){2,3}", said)
    if found and tuple(map(int, found[0].split("."))) >= oldest:
        return ""
    what = f"version {found[0]}" if found else "of no known version"
    needs = f"{'The public network' if is_public else 'DiProber'} needs {'.'.join(map(str, oldest))} or later"
    return f"It is {what}. {needs}: install that, or set DIPROBER_TOR to it"
