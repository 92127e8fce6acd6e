"""A user's own code: an estimator, an order of visits, or a simulation's hook.

All three are named in one way. `mine:Kalman` is the class Kalman of mine.py or of an installed module, and
`ideas/mine.py:Kalman(drift=0.1)` gives a path and parameters. A file is loaded under a name of our choosing, so it may
be called anything, even estimator.py.

What such code returns is checked before anything else sees it, since a wrong shape or a negative capacity would
otherwise end up in a score or a vote. An exception in it becomes an error that names the user's file and line.
"""

import ast
import contextlib
import hashlib
import importlib
import os
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from estimator.arrays import Bools
from estimator.errors import InputError, quoted
from estimator.interface import MAX_RATE, Capacities, Estimator, Load
from estimator.methods.names import DEFAULT_TOLERANCE, is_plugin
from estimator.methods.registry import build_estimator
from estimator.pairs import Pairs

AnyMethod = str | Estimator | Callable[..., Estimator]
"""A built-in method's name, a plug-in's name, an estimator, or what makes one."""

PACKAGES = ("diprober", "sim", "prober", "estimator")
ROOT = Path(__file__).resolve().parents[1]
"""The folder that holds our packages."""
_NAME = re.compile(r"(?P<place>[^\0]+?):(?P<attribute>\w+)\s*(?P<parameters>\(.*\))?", re.DOTALL)
_ROUNDING = 1 + 1e-9


# Finding it


def loaded(given: Any) -> Any:
    """What a plug-in's name stands for, with its parameters applied. Anything but a name stands for itself."""
    if not isinstance(given, str):
        return given
    if not (name := _NAME.fullmatch(given.strip())):
        raise InputError(f"{quoted(given)} names no code. Write it like mine.py:Name, or mine.py:Name(drift=0.1).")
    with reporting(f"Loading {name['place']}"):
        module = _module(name["place"])
    if not hasattr(module, name["attribute"]):
        raise InputError(f"{name['place']} defines no {name['attribute']}. Check its spelling.")
    found = getattr(module, name["attribute"])
    return partial(found, **_parameters(name["parameters"])) if name["parameters"] else found


def anchored(name: str, folder: Path) -> str:
    """The same name with the whole path of its file, if that is found from `folder`."""
    if (parts := _NAME.fullmatch(name)) and (file := _file_of(parts["place"], folder)):
        return f"{file}{name[parts.end('place') :]}"
    return name


def _file_of(place: str, folder: Path) -> Path | None:
    file = folder / os.path.expanduser(place if place.endswith(".py") else f"{place}.py")
    return file.absolute() if os.path.isfile(file) else None


def _module(place: str) -> ModuleType:
    file = _file_of(place, Path())
    if not file and place.endswith(".py"):
        raise InputError(f"There is no file {place}. Check the path.")
    # It may import its neighbours. Our own folder goes before theirs, so that none of them hides a package of ours.
    for folder in (ROOT, file.parent if file else Path.cwd()):
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    if not file:
        return importlib.import_module(place)
    module = _module_of_source(file, file.read_bytes())
    sys.modules[module.__name__] = module
    return module


@cache
def _module_of_source(file: Path, source: bytes) -> ModuleType:
    module = ModuleType(f"plugin_{hashlib.sha256(bytes(file)).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # Dataclasses look for their module there.
    exec(compile(source, file, "exec"), vars(module))
    return module


def _parameters(text: str) -> dict[str, Any]:
    with contextlib.suppress(SyntaxError, ValueError, TypeError):
        call = ast.parse(f"call{text}", mode="eval").body
        if isinstance(call, ast.Call) and not call.args and all(keyword.arg for keyword in call.keywords):
            return {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    raise InputError(f"{quoted(text)} are not parameters. Write them like (drift=0.1, kind='fast').")


def label_of(given: Any) -> str:
    """A short name for tables, such as Kalman(drift=0.1)."""
    thing = loaded(given)
    if isinstance(thing, partial):
        return f"{label_of(thing.func)}({', '.join(f'{key}={value!r}' for key, value in thing.keywords.items())})"
    return str(getattr(thing, "__name__", type(thing).__name__))


def is_installed(file: str) -> bool:
    """Whether a source file is ours, Python's or a package's, and so not one that the user works on."""
    places = [*(ROOT / package for package in PACKAGES), Path(sysconfig.get_path("stdlib"))]
    return (
        "site-packages" in file or "dist-packages" in file or any(Path(file).is_relative_to(place) for place in places)
    )


@contextlib.contextmanager
def reporting(what: str) -> Iterator[None]:
    """Turns an exception in the user's code into an InputError, whose cause keeps the traceback."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            frame for frame in frames if not frame.filename.startswith("<frozen") and not is_installed(frame.filename)
        ]
        place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
        raise InputError(f"{what} failed{place}: {type(error).__name__}: {error}") from error


# Estimators


def estimator_of(method: AnyMethod, load: Load | None = None, tolerance: float = DEFAULT_TOLERANCE) -> Estimator:
    """A built-in method, which is told the `load`, or the user's own with its results checked."""
    if isinstance(method, str) and not is_plugin(method):
        return build_estimator(method, load or Load(), tolerance)
    return Checked(own_estimator(method))


def own_estimator(method: AnyMethod) -> Estimator:
    """An estimator stands for itself, and a class is called."""
    found = loaded(method)
    if callable(found) and not isinstance(found, Estimator):
        with reporting(f"Making {label_of(found)}"):
            found = found()
    if not isinstance(found, Estimator):
        raise InputError(f"{quoted(method)} is no method. Give a method's name, or a subclass of diprober.Estimator.")
    return found


class Checked(Estimator):
    """Runs the user's estimator, and refuses what cannot be true."""

    def __init__(self, own: Estimator) -> None:
        self._own = own
        self._name = type(own).__name__
        self._fingerprints: Sequence[str] = ()
        self.has_scale = own.has_scale
        self.needs_pairs = own.needs_pairs
        self.needs_m1 = own.needs_m1

    def update(self, pairs: Pairs) -> None:
        self._fingerprints = pairs.fingerprints
        with reporting(f"{self._name}.update"):
            self._own.update(pairs[np.arange(len(pairs))])  # It gets a copy, so it cannot change what others see.

    def capacities(self) -> Capacities:
        with reporting(f"{self._name}.capacities"):
            found = self._own.capacities()
            fault = impossibility(found, self._fingerprints)
        if fault:
            raise InputError(f"{self._name}.capacities returned {fault}.")
        return found


def impossibility(found: object, fingerprints: Sequence[str]) -> str:
    """What is wrong with an estimator's result for these relays, and the cure. It is empty if nothing is."""
    if not isinstance(found, Capacities):
        return f"a {type(found).__name__}. Return diprober.Capacities(array)"
    capacity = np.asarray(found.capacity, float)
    if capacity.ndim != 1 or len(capacity) > len(fingerprints):
        return f"capacities of shape {capacity.shape} for {len(fingerprints)} relays. Index them by pairs.relay"
    for name in ("low", "high", "is_bound", "inferred", "suspicions", "doubt", "probes", "link_cut"):
        if (column := getattr(found, name)) is not None and np.shape(column) != capacity.shape:
            return f"{name} of shape {np.shape(column)} for capacities of shape {capacity.shape}. Give one for each"
    if (found.low is None) != (found.high is None):
        return "only one of low and high. Give both ends of the interval, or neither"

    def first(is_wrong: Bools) -> str:
        relay = int(is_wrong.argmax())
        return f"{capacity[relay]:g} bytes/s for relay {relay} ({fingerprints[relay][:8]})"

    if (is_no_rate := (capacity < 0) | (capacity > MAX_RATE)).any():
        return f"{first(is_no_rate)}. A capacity is from 0 to {MAX_RATE:g}, or NaN if there is no estimate"
    if found.low is not None:
        low, high = np.asarray(found.low, float), np.asarray(found.high, float)
        if (is_outside := (low > capacity * _ROUNDING) | (capacity > high * _ROUNDING)).any():
            return f"{first(is_outside)}, which is outside its interval. Keep low <= capacity <= high"
    return ""
