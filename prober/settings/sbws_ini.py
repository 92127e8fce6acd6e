"""Translates an sbws.ini into DiProber's settings."""

import configparser
import logging
from collections import defaultdict
from pathlib import Path
from typing import Any

from estimator.errors import InputError

logger = logging.getLogger(__name__)

# sbws's defaults for the keys that other keys refer to.
_DEFAULTS = {
    "paths": {
        "sbws_home": "~/.sbws",
        "datadir": "${sbws_home}/datadir",
        "v3bw_dname": "${sbws_home}/v3bw",
        "log_dname": "${sbws_home}/log",
    },
    "tor": {"datadir": "${paths:sbws_home}/tor"},
}
_RENAMED = {
    ("scanner", "country"): ("scanner", "country", ""),
    ("scanner", "measurement_threads"): ("scanner", "slots", ""),
    ("general", "circuit_timeout"): ("scanner", "build_timeout", ""),
    ("general", "http_timeout"): ("scanner", "connect_timeout", ""),
    ("cleanup", "data_files_delete_after_days"): ("paths", "keep_logs", "d"),
    ("cleanup", "v3bw_files_delete_after_days"): ("publish", "keep", "d"),
    ("paths", "v3bw_dname"): ("paths", "bandwidth_files", ""),
}
_DESTINATION_KEYS = {
    "url": "url",
    "verify": "verify",
    "country": "country",
    "max_num_failures": "max_failures",
}
_OWN_SECTION = "diprober"


def translate_sbws_ini(text: str, path: Path) -> dict[str, Any]:
    """Warns of every key that has no effect here."""
    ini = configparser.ConfigParser(interpolation=configparser.ExtendedInterpolation(), inline_comment_prefixes=("#",))
    try:
        ini.read_string(_with_plain_headers(text), str(path))
        written = [(section, key) for section in ini.sections() for key in ini[section]]
        for section, defaults in _DEFAULTS.items():
            ini.read_dict({section: {k: v for k, v in defaults.items() if not ini.has_option(section, k)}})
        values, used = _translate(ini)
    except configparser.Error as error:
        raise InputError(
            f"{path} is not a valid sbws.ini: {' '.join(str(error).split())}. Correct that line."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for section, key in written:
        if (section, key) not in used:
            logger.warning("%s: [%s] %s is ignored", path, section, key)
    return values


def _with_plain_headers(text: str) -> str:
    lines = text.replace("\u00a0", " ").split("\n")
    is_header = [line.strip().startswith("[") and line.strip().endswith("]") for line in lines]
    return "\n".join(
        f"[{line.strip()[1:-1].strip().lower()}]" if yes else line for line, yes in zip(lines, is_header, strict=True)
    )


def _translate(ini: configparser.ConfigParser) -> tuple[dict[str, Any], set[tuple[str, str]]]:
    used = set()

    def take(section: str, key: str) -> str:
        used.add((section, key))
        value = ini.get(section, key, fallback="").strip()
        return value[1:-1] if len(value) > 1 and value[0] == value[-1] in "\"'" else value

    values: defaultdict[str, Any] = defaultdict(dict)
    home = take("paths", "sbws_home")
    ini["paths"]["sbws_home"] = home.replace("$", "$$")  # Without its quotes, for the keys that refer to it.
    values["paths"]["home"] = home + "/diprober"
    values["tor"]["lines"] = [line.strip() for line in take("tor", "extra_lines").splitlines()]
    # sbws's files are scaled to the consensus and clipped at 5%; a swap should change neither.
    values["publish"] |= {"scale_to_consensus": True, "max_share": 0.05}
    for (section, key), (our_section, our_key, unit) in _RENAMED.items():
        if value := take(section, key):
            values[our_section][our_key] = value + unit
    values["destinations"] = []
    for name in ini["destinations"] if ini.has_section("destinations") else ():
        if name != "usability_test_interval" and _is_on(take("destinations", name), name):
            if not ini.has_section(section := f"destinations.{name}"):
                raise InputError(f"The destination {name} is on, but there is no [{section}]. Add it, with a url.")
            given = {ours: take(section, theirs) for theirs, ours in _DESTINATION_KEYS.items()}
            values["destinations"].append({key: value for key, value in given.items() if value})
    for key in ini[_OWN_SECTION] if ini.has_section(_OWN_SECTION) else ():
        section, _, name = key.rpartition(".")
        if section == "destinations":
            values[section] = [destination | {name: take(_OWN_SECTION, key)} for destination in values[section]]
        else:
            values[section or "scanner"][name] = take(_OWN_SECTION, key)
    return dict(values), used


def _is_on(value: str, name: str) -> bool:
    if value.lower() not in configparser.ConfigParser.BOOLEAN_STATES:
        raise InputError(f"[destinations] {name} is {value!r}; it must be on or off.")
    return configparser.ConfigParser.BOOLEAN_STATES[value.lower()]
