"""Puts the data, the style and the scripts into one page that can load nothing and run nothing else."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

from diprober.report.data import Subject, page_data
from diprober.text.tables import finite
from estimator.support.progress import Progress

_SCRIPTS = ("common.js", "chart.js", "overview.js", "relay.js", "navigation.js", "table.js")


def render(subject: Subject) -> str:
    assets = files("diprober.report")
    script = '"use strict";\n' + "\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS)
    with Progress("Making the report"):
        # With every < escaped, no nickname can close the script element.
        data = json.dumps(finite(page_data(subject)), separators=(",", ":")).replace("<", "\\u003c")
    return Template((assets / "page.html").read_text("utf-8")).substitute(
        style=(assets / "page.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=data,
    )
