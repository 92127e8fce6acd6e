"""Reads TOML into dataclasses, with errors that name the key, and with the leniency that typed files need."""

import ast
import dataclasses
import difflib
import inspect
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from estimator.errors import InputError, quoted
from estimator.files.reading import read_document
from estimator.files.values import parse_budget, parse_bytes, parse_duration, parse_fingerprint, parse_number

_Settings = TypeVar("_Settings")
_TRUTHS = {
    "true": True,
    "on": True,
    "yes": True,
    "1": True,
    "false": False,
    "off": False,
    "no": False,
    "0": False,
}
_MAX_SETTINGS_BYTES = 2**20


@dataclasses.dataclass(frozen=True)
class Between:
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Parsed:
    """Text is turned into the value by `parse`."""

    parse: Callable[[str], Any]


@dataclasses.dataclass(frozen=True)
class Unit:
    name: str


class UsuallyDays:
    """Marks a duration that people think of in days, so that a small number without a unit is ambiguous."""


def _checked_budget(text: str) -> str:
    """It stays text, since a bare number would not say over what time."""
    parse_budget(text)
    return text


Bytes = Annotated[float, Parsed(parse_bytes)]
Rate = Annotated[Bytes, Unit("bytes/s")]
Seconds = Annotated[float, Parsed(parse_duration), Unit("seconds")]
BudgetText = Annotated[str, Parsed(_checked_budget), Unit("bytes/time")]
Fingerprint = Annotated[str, Parsed(parse_fingerprint)]


def read_settings_text(path: Path) -> str:
    text = read_document(path)
    if len(text) > _MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is over the limit of 1 MiB for settings. Is it the right file?")
    # The readers of TOML and ini files take quadratic time over a long key or a long run of spaces.
    if long := re.search(r"[^\S\n]{201}|^[^\n=:#;,]{1001}", text, re.MULTILINE):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(f"{path}, line {line} has a key or a run of spaces that is far too long. Shorten it.")
    return text


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    # Word processors and web pages put in curly quotes and hard spaces.
    straightened = text.translate(str.maketrans("\u201c\u201d\u2018\u2019\u00a0", "\"\"'' "))
    straightened = re.sub(r"(?im)(=\s*)(true|false)\b", lambda match: match[0].lower(), straightened)
    for candidate in (text, straightened):
        try:
            return tomllib.loads(candidate)
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be a settings file.") from None
        except ValueError as error:
            cause = error
    raise InputError(
        f'{path} is not valid TOML: {cause}. Text needs quotes, as in load = "full"; decimals take a point.'
    )


def normal_key(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.strip().lower())


def suggestion(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(word, known, 1)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."


def build(kind: type[_Settings], values: object, folder: Path | None = None, prefix: str = "") -> _Settings:
    """A dataclass from a table of values. Relative paths are taken from `folder`."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a section, such as [{prefix.rstrip('.')}].")
    hints = get_type_hints(kind, include_extras=True)
    arguments = {}
    for key, value in values.items():
        name = normal_key(key)
        if name not in hints:
            raise InputError(f"{quoted(prefix + key)} is not a known key. {suggestion(name, hints)}")
        if name in arguments:
            raise InputError(f"{prefix}{name} is set twice. Remove one.")
        arguments[name] = _convert(hints[name], value, folder, prefix + name)
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        if field.name not in arguments and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{prefix}{field.name} is missing. Add it.")
    return kind(**arguments)


@dataclasses.dataclass(frozen=True)
class Key:
    """What the manual says of one field of a dataclass."""

    name: str
    default: str
    unit: str
    meaning: str


def keys_of(kind: type) -> list[Key]:
    """Each field's unit comes from its type, and its meaning from the docstring below it."""
    hints = get_type_hints(kind, include_extras=True)
    meanings = field_docstrings(kind)
    units = {name: next(_units(hint), "") for name, hint in hints.items()}
    return [
        Key(field.name, _as_typed(field.default, units[field.name]), units[field.name], meanings[field.name])
        for field in dataclasses.fields(kind)
    ]


def field_docstrings(kind: type) -> dict[str, str]:
    """The text below each of a class's annotated fields, which Python itself does not keep."""
    (definition,) = ast.parse(inspect.getsource(kind)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(following.value).split())
        for field, following in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def _units(hint: Any) -> Iterator[str]:
    for part in get_args(hint):
        yield from [part.name] if isinstance(part, Unit) else _units(part)


def _as_typed(value: object, unit: str) -> str:
    if value is dataclasses.MISSING:
        return "required"
    if value in (None, "", ()):
        return "unset"
    if not isinstance(value, float):
        return str(value).lower() if isinstance(value, bool) else str(value)
    size, name = {"seconds": (86400, "d"), "bytes": (2**30, " GiB")}.get(unit, (math.inf, ""))
    return f"{value / size:g}{name}" if value >= size else f"{value:g}"


def check_ranges(settings: object) -> None:
    """For dataclasses that are made in code: the checks that `build` applies to each value."""
    for name, hint in get_type_hints(type(settings), include_extras=True).items():
        object.__setattr__(settings, name, _convert(hint, getattr(settings, name), None, name))


def _convert(hint: Any, value: Any, folder: Path | None, name: str) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _annotated(arguments[0], arguments[1:], value, folder, name)
    if origin in (Union, UnionType):
        if value is None and NoneType in arguments:
            return None
        is_text = str in arguments and isinstance(value, str) and value.strip().lower() not in _TRUTHS
        return _convert(str if is_text else arguments[0], value, folder, name)
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else value.splitlines() if isinstance(value, str) else [value]
        return tuple(_convert(arguments[0], item, folder, name) for item in items if item != "")
    if origin is Literal:
        if (word := str(value).strip().lower()) not in arguments:
            raise InputError(f"{name} cannot be {quoted(value)}. {suggestion(word, arguments)}")
        return word
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return build(hint, value, folder, name + ".")
    return _scalar(hint, value, folder, name)


def _annotated(hint: Any, notes: tuple[Any, ...], value: Any, folder: Path | None, name: str) -> Any:
    for note in notes:
        if isinstance(note, UsuallyDays) and re.fullmatch(r"[\d.]{1,9}", bare := str(value).strip()):
            _refuse_bare_days(name, bare)
    for note in notes:
        if isinstance(note, Parsed) and isinstance(value, str):
            try:
                value = note.parse(value)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
    value = _convert(hint, value, folder, name)
    for note in notes:
        if isinstance(note, Between) and value is not None and not note.low <= value <= note.high:
            raise InputError(f"{name} is {value:,.10g}; it must be from {note.low:,.10g} to {note.high:,.10g}.")
    return value


def _refuse_bare_days(name: str, number: str) -> None:
    if 0 < parse_duration(number) <= 366:
        raise InputError(f'{name} is {number}, which could be seconds or days. Write "{number}d" or "{number}s".')


def _scalar(hint: type, value: Any, folder: Path | None, name: str) -> Any:
    if hint is bool and str(value).strip().lower() in _TRUTHS:
        return _TRUTHS[str(value).strip().lower()]
    if hint is str and isinstance(value, str | Path):
        return str(value).strip()
    if hint is Path and isinstance(value, str | Path) and "\0" not in str(value):
        return (folder or Path()) / os.path.expanduser(value)
    if hint in (int, float) and not isinstance(value, bool):
        try:
            number = parse_number(value, None) if isinstance(value, str) else float(value)
        except InputError as error:
            raise InputError(f"{name}: {error}.") from None
        except (TypeError, OverflowError):
            number = math.nan
        if math.isfinite(number) and (hint is float or number.is_integer()):
            return value if hint is int and isinstance(value, int) else hint(number)
    expected = {bool: "true or false", int: "a whole number", float: "a number"}.get(hint, "text in quotes")
    # A list or a section in the wrong place may hold a password.
    shown = "a list" if isinstance(value, list) else "a section" if isinstance(value, Mapping) else quoted(value)
    raise InputError(f"{name} is {shown}; it must be {expected}.")
