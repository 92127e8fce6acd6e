"""Sends a user's code to a sweep's workers, and tells when it has changed."""

import contextlib
import hashlib
import modulefinder
import os
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from estimator.errors import InputError
from estimator.plugins import PACKAGES, ROOT, is_installed, label_of

# cloudpickle gives each class a random identifier, which says nothing of its code. This matches a pickled UUID4.
_RANDOM_IDENTIFIER = re.compile(rb"\x8c\x20[0-9a-f]{12}4[0-9a-f]{19}")


@dataclass(frozen=True)
class Portable:
    """An object with its code. A worker needs the user's files only for what a function imports as it runs."""

    pickled: bytes
    digest: str
    """Of its pickle and its source files, so that a sweep never resumes from the results of other code."""

    @classmethod
    def of(cls, thing: Any) -> "Portable":
        modules = [module for module in list(sys.modules.values()) if _is_the_users(module)]
        with contextlib.ExitStack() as stack:
            for module in {module.__name__: module for module in modules if module.__name__ in sys.modules}.values():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                pickled = cloudpickle.dumps(thing)
            except Exception as error:
                cure = "Open files and locks only when they are needed."
                raise InputError(f"{label_of(thing)} cannot be sent to a worker ({error}). {cure}") from None
        code = hashlib.sha256(_RANDOM_IDENTIFIER.sub(b"", pickled)).hexdigest()
        return cls(pickled, code + _digest_of(_source_files(thing)))

    def fresh(self) -> Any:
        return cloudpickle.loads(self.pickled)


@cache
def digest_of_our_code() -> str:
    """A version number would miss the changes that a researcher makes in a checkout."""
    return _digest_of(file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))


def _is_the_users(module: object) -> bool:
    file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return isinstance(file, str) and file.endswith(".py") and not is_installed(file)


def _source_files(thing: Any) -> set[Path]:
    """Its own file, and all of the user's that it imports. A pickle lacks those that a function imports as it runs."""
    module = sys.modules.get(getattr(thing.func if isinstance(thing, partial) else thing, "__module__", ""))
    if not module or not os.path.isfile(file := str(getattr(module, "__file__", ""))):
        return set()
    if is_installed(file):  # Its pickle is only a name, so an upgrade shows only in its package's files.
        package = sys.modules[module.__name__.partition(".")[0]]
        return {
            Path(file),
            *(each for folder in getattr(package, "__path__", ()) for each in Path(folder).rglob("*.py")),
        }
    folders = [os.path.dirname(file), *(folder for folder in sys.path if not is_installed(os.path.abspath(folder)))]
    finder = modulefinder.ModuleFinder(folders, excludes=list(PACKAGES))
    finder.run_script(file)
    return {Path(name) for found in finder.modules.values() if (name := getattr(found, "__file__", None))}


def _digest_of(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(files))).hexdigest()
