"""Estimators of a user's own: finding them by name, sending them to workers, and telling when they have changed."""

import contextlib
import hashlib
import importlib
import modulefinder
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import cloudpickle

from estimator.errors import InputError, quoted
from estimator.interface import Estimator
from estimator.methods.names import SIMULATED_METHODS, check_method

_PACKAGES = ("diprober", "sim", "prober", "estimator")


@dataclass(frozen=True)
class Plugin:
    """A fresh estimator with its code, which a worker that lacks the user's module can still run."""

    pickled: bytes
    digest: str
    """Of its code and its settings, so that a sweep does not resume from an earlier version's results."""

    @classmethod
    def of(cls, estimator: Estimator) -> "Plugin":
        module = sys.modules.get(type(estimator).__module__)
        is_own_file = module is not None and module.__name__ != "__main__" and not _is_installed(module)
        with contextlib.ExitStack() as stack:
            if is_own_file:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                pickled = cloudpickle.dumps(estimator)
                return cls(pickled, _digest(estimator, pickled))
            except Exception as error:
                name = type(estimator).__name__
                raise InputError(
                    f"{name} cannot be sent to a worker ({error}). Open files and locks in update()."
                ) from None

    def fresh(self) -> Estimator:
        estimator: Estimator = cloudpickle.loads(self.pickled)
        return estimator


def method_from(given: object) -> str | Estimator:
    """A built-in method's name, or an estimator from itself, its class, or a name like `module:Class`."""
    if isinstance(given, str) and ":" not in given:
        return check_method(given, SIMULATED_METHODS)
    found = _imported(given) if isinstance(given, str) else given
    try:
        estimator = found() if callable(found) and not isinstance(found, Estimator) else found
    except TypeError as error:
        raise InputError(f"{quoted(given)} cannot be made without arguments ({error}). Give them defaults.") from None
    if not isinstance(estimator, Estimator):
        raise InputError(f"{quoted(given)} is no method. Give a method's name, or a subclass of diprober.Estimator.")
    return estimator


def _imported(name: str) -> object:
    """The module may be in the working folder, or be given by its file's path."""
    place, _, attribute = name.strip().rpartition(":")
    folder, module = (Path(place).parent, Path(place).stem) if place.endswith(".py") else (Path(), place)
    sys.path.append(os.path.abspath(folder))
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"{quoted(name)} cannot be loaded ({type(error).__name__}: {error}). Give module:Class, or file.py:Class."
        ) from None


def _is_installed(module: object) -> bool:
    is_ours = getattr(module, "__name__", "").partition(".")[0] in _PACKAGES
    return is_ours or (getattr(module, "__file__", None) or sys.prefix).startswith((sys.prefix, sys.base_prefix))


@cache
def digest_of_our_code() -> str:
    """A version number would miss the changes that a researcher makes in a checkout."""
    root = Path(__file__).parents[2]
    return _digest_of(file for package in _PACKAGES for file in (root / package).rglob("*.py"))


def _digest(estimator: Estimator, pickled: bytes) -> str:
    """Of its class, its attributes and the user's source files."""
    kind = type(estimator)
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if not file or "<locals>" in kind.__qualname__:
        # No file says all about a class that a notebook or a function made, but its pickle does.
        return hashlib.sha256(pickled).hexdigest() + _digest_of(_users_files(None))
    state = hashlib.sha256(cloudpickle.dumps(vars(estimator))).hexdigest()
    return f"{kind.__qualname__} {state} {_digest_of(_users_files(file))}"


def _users_files(file: str | None) -> set[Path]:
    """Those that are loaded and not installed, and those beside `file` that it may import later."""
    modules = [module for module in list(sys.modules.values()) if not _is_installed(module)]
    names = {str(module.__file__) for module in modules}
    if file:
        finder = modulefinder.ModuleFinder([os.path.dirname(file)])
        finder.run_script(file)
        names |= {str(getattr(module, "__file__", "")) for module in finder.modules.values()}
    return {Path(name) for name in names if os.path.isfile(name)}


def _digest_of(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in sorted(files))).hexdigest()
