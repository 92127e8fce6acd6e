"""Estimators of a user's own: finding them by name, sending them to workers, and telling when they have changed."""

import contextlib
import importlib
import inspect
import os
import sys
from collections.abc import Iterator, Set
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
import joblib
import numpy as np

from estimator.errors import InputError, quoted
from estimator.interface import Estimator
from estimator.methods.names import SIMULATED_METHODS, check_method

_BOOKKEEPING = ("__module__", "__firstlineno__", "__slotnames__")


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
                return cls(cloudpickle.dumps(estimator), joblib.hash(list(_parts(estimator, set()))))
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
    is_ours = getattr(module, "__name__", "").partition(".")[0] in ("diprober", "sim", "prober", "estimator")
    return is_ours or (getattr(module, "__file__", None) or sys.prefix).startswith((sys.prefix, sys.base_prefix))


def _parts(thing: Any, seen: set[int]) -> Iterator[object]:
    """What its behaviour depends on. A notebook has no file to hash, so this follows the code itself."""
    if isinstance(thing, CodeType):
        yield thing.co_code, thing.co_names
        yield from _parts(thing.co_consts, seen)
    elif isinstance(thing, tuple | list | dict):
        for each in thing.items() if isinstance(thing, dict) else thing:
            yield from _parts(each, seen)
    elif isinstance(thing, property | staticmethod | classmethod):
        yield from _parts(thing.fget if isinstance(thing, property) else thing.__func__, seen)
    elif isinstance(thing, FunctionType | type):
        yield thing.__qualname__
        is_users = thing.__module__ == "__main__" or not _is_installed(sys.modules.get(thing.__module__, thing))
        if is_users and id(thing) not in seen:
            seen.add(id(thing))
            yield from _parts(_members(thing), seen)
    elif isinstance(thing, str | bytes | int | float | np.ndarray | np.generic | PurePath | Set | None):
        yield thing
    elif not inspect.ismodule(thing) and id(thing) not in seen:
        seen.add(id(thing))
        yield from _parts([type(thing), getattr(thing, "__dict__", {})], seen)


def _members(thing: FunctionType | type) -> list[object]:
    if isinstance(thing, type):
        return [thing.__bases__, {name: value for name, value in vars(thing).items() if name not in _BOOKKEEPING}]
    names = inspect.getclosurevars(thing)
    return [
        thing.__code__,
        thing.__defaults__,
        thing.__kwdefaults__,
        dict(sorted({**names.globals, **names.nonlocals}.items())),
    ]
