"""Turns the paths that a user gives into the files to read: those in folders, and those in tar archives."""

import os
from pathlib import Path

from estimator.errors import InputError
from estimator.files.unpacking import STANDARD_INPUT


def files_under(path: str | Path) -> list[Path]:
    """A folder's files, by name, through links and without hidden ones. Anything else stands for itself."""
    if path == STANDARD_INPUT or not Path(path).is_dir():
        return [Path(path)]

    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.")

    found, seen = [], {os.path.realpath(path)}
    for folder, folders, names in os.walk(path, onerror=refuse, followlinks=True):
        real = {os.path.realpath(Path(folder, name)): name for name in folders if name[0] != "."}
        folders[:] = [name for place, name in real.items() if place not in seen]
        seen.update(real)
        found += [Path(folder, name) for name in names if name[0] != "."]
    return sorted(file for file in found if file.is_file() or not file.exists())
