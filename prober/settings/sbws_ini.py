"""Translates an sbws.ini into DiProber's settings, reading it as sbws does."""

import configparser
import logging
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from estimator.errors import InputError, quoted
from prober.settings.sbws_defaults import DEFAULTS, PLACEHOLDERS, SYSTEM_HOME
from prober.settings.secrets import public_url

logger = logging.getLogger(__name__)

_RENAMED = {
    ("scanner", "country"): ("scanner", "country", ""),
    ("scanner", "dirauth_nickname"): ("scanner", "dirauth_nickname", ""),
    ("scanner", "measurement_threads"): ("scanner", "slots", ""),
    ("general", "circuit_timeout"): ("scanner", "build_timeout", ""),
    ("general", "http_timeout"): ("scanner", "connect_timeout", ""),
    ("cleanup", "data_files_delete_after_days"): ("paths", "keep_logs", "d"),
    ("cleanup", "v3bw_files_delete_after_days"): ("publish", "keep", "d"),
}
_OWN_SECTION = "diprober"


class _Ini:
    """The user's file over sbws's defaults. It notes which keys were taken."""

    def __init__(self, text: str, path: Path) -> None:
        self.parser = configparser.ConfigParser(
            interpolation=configparser.ExtendedInterpolation(), inline_comment_prefixes=("#",)
        )
        self.parser.read_string(_with_plain_headers(text), str(path))
        self.unused = [(section, key) for section in self.parser.sections() for key in self.keys(section)]
        for section, defaults in DEFAULTS.items():
            self.parser.read_dict({section: {k: v for k, v in defaults.items() if k not in self.keys(section)}})

    def keys(self, section: str) -> list[str]:
        """Without those that every section inherits from [DEFAULT]."""
        if not self.parser.has_section(section):
            return []
        raw = dict(self.parser.items(section, raw=True))
        return [key for key, value in raw.items() if self.parser.defaults().get(key) != value]

    def take(self, section: str, key: str) -> str:
        self.unused = [each for each in self.unused if each != (section, key)]
        value = self.parser.get(section, key, fallback="").strip()
        if (section, key) in PLACEHOLDERS and value == DEFAULTS[section][key]:
            return ""
        return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "\"'" else value

    def take_path(self, key: str) -> str:
        """Other keys then see it as it was understood."""
        path = os.path.expanduser(os.path.expandvars(self.take("paths", key)))
        if "$" in path:
            logger.warning(
                "[paths] %s is %s, with a variable that is not set. sbws would take it as it is", key, quoted(path)
            )
        self.put_path(key, path)
        return path

    def put_path(self, key: str, path: str) -> None:
        self.parser["paths"][key] = path.replace("$", "$$")


def translate_sbws_ini(text: str, path: Path) -> dict[str, Any]:
    """Warns of every key that has no effect here."""
    try:
        ini = _Ini(text, path)
        values = _translate(ini, path)
    except configparser.Error as error:
        raise InputError(f"{path} is not a valid sbws.ini: {_fault_of(error)}. Correct that line.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for section, key in ini.unused:
        logger.warning("%s: [%s] %s is ignored", path, section, key)
    return values


def _fault_of(error: configparser.Error) -> str:
    """configparser's own messages quote the faulty text, which may be a password."""
    if isinstance(error, configparser.InterpolationError):
        return f"[{error.section}] {error.option} has a $ that names no known key (for the sign itself, write $$)"
    if isinstance(error, configparser.MissingSectionHeaderError):
        return f"line {error.lineno} comes before any [section]"
    if isinstance(error, configparser.ParsingError):
        return f"line {error.errors[0][0]} is not key = value"
    return " ".join(str(error).split())


def _with_plain_headers(text: str) -> str:
    lines = text.replace("\u00a0", " ").split("\n")
    for number, line in enumerate(map(str.strip, lines)):
        if line.startswith("[") and line.endswith("]"):
            name = line[1:-1].strip().lower()
            lines[number] = f"[{'DEFAULT' if name == 'default' else name}]"
    return "\n".join(lines)


def _translate(ini: _Ini, path: Path) -> dict[str, Any]:
    values: defaultdict[str, Any] = defaultdict(dict)
    values["paths"], file_name = _paths(ini, path)
    values["tor"]["lines"] = [line.strip() for line in ini.take("tor", "extra_lines").splitlines()]
    # sbws's files are scaled to the consensus and clipped at 5%, and have two digits. A swap should keep all that.
    values["publish"] |= {
        "scale_to_consensus": True,
        "max_share": 0.05,
        "significant_digits": 2,
        "file_name": file_name,
    }
    for (section, key), (our_section, our_key, unit) in _RENAMED.items():
        if value := ini.take(section, key):
            values[our_section][our_key] = value + unit
    names = [name for name in ini.keys("destinations") if name not in DEFAULTS["destinations"]]
    values["destinations"] = [_destination(ini, name) for name in names if _is_on(ini.take("destinations", name), name)]
    for key in ini.keys(_OWN_SECTION):
        section, _, name = key.rpartition(".")
        if section == "destinations":
            values[section] = [destination | {name: ini.take(_OWN_SECTION, key)} for destination in values[section]]
        else:
            values[section or "scanner"][name] = ini.take(_OWN_SECTION, key)
    return dict(values)


def _paths(ini: _Ini, path: Path) -> tuple[dict[str, str], str]:
    """The [paths] settings, and the name of a bandwidth file."""
    home = ini.take_path("sbws_home")
    ours = f"{home}/diprober"
    if home == f"{SYSTEM_HOME}/.sbws":
        ini.put_path("sbws_home", SYSTEM_HOME)
        ours = ours if os.path.isdir(ours) else f"{SYSTEM_HOME}/diprober"  # A log that is already there stays in use.
    ini.take_path("v3bw_dname")
    folder, name = os.path.split(ini.take_path("v3bw_fname"))
    if "{" in folder or not name:
        raise InputError("[paths] v3bw_fname must name a file in a fixed folder, as in ${v3bw_dname}/{}.v3bw.")
    if not os.path.isabs(folder) and path.parent.resolve() != Path.cwd():
        logger.warning(
            "%s: the relative path %s is taken from this file's folder, but sbws takes it from the working directory. "
            "Make it absolute",
            path,
            quoted(folder),
        )
    return {"home": ours, "bandwidth_files": folder or "."}, name


def _destination(ini: _Ini, name: str) -> dict[str, str | int]:
    if not ini.parser.has_section(section := f"destinations.{name}"):
        raise InputError(f"The destination {name} is on, but there is no [{section}]. Add it, with a url.")
    given: dict[str, str | int] = {
        key: value for key in ("url", "verify", "country") if (value := ini.take(section, key))
    }
    # sbws allows so many failures to each of its threads, and takes 0 for its default.
    failures, threads = ini.take(section, "max_num_failures"), ini.take("scanner", "measurement_threads")
    if failures.strip("0"):
        given["max_failures"] = (
            min(int(failures) * int(threads), 1000) if (failures + threads).isdecimal() else failures
        )
    return given


def _is_on(value: str, name: str) -> bool:
    if value.lower() not in configparser.ConfigParser.BOOLEAN_STATES:
        raise InputError(f"[destinations] {name} is {quoted(public_url(value))}; it must be on or off.")
    return configparser.ConfigParser.BOOLEAN_STATES[value.lower()]
