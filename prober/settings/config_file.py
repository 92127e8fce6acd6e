"""Reads the scanner's configuration: DiProber's TOML, or an sbws.ini."""

import re
from pathlib import Path

from estimator.errors import InputError
from estimator.files.settings import build, parse_toml, read_settings_text
from estimator.methods.names import check_method
from prober.settings.config import Config
from prober.settings.sbws_ini import translate_sbws_ini

_SBWS_SECTION = re.compile(r"(?im)^[^\S\n]*+\[\s{0,9}(destinations\.[^\]\n]++|general|diprober)\s{0,9}\]")


def read_config(path: Path) -> Config:
    """Relative paths are taken from the file's own folder."""
    text = read_settings_text(path)
    is_ini = path.suffix.lower() == ".ini" or _SBWS_SECTION.search(text)
    values = translate_sbws_ini(text, path) if is_ini else parse_toml(text, path)
    try:
        config = build(Config, values, path.parent).anchored_at(path.parent)
        check_method(config.estimator.method)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config
