"""Puts the data, the style and the scripts into one page that can load nothing and run nothing else."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template

from diprober.assessment import Assessment
from diprober.report.data import Beside, page_data
from diprober.text.layout import finite
from estimator.progress import Progress

_SCRIPTS = ("common.js", "chart.js", "overview.js", "relay.js", "navigation.js", "table.js")


def render(assessment: Assessment, beside: Beside | None = None) -> str:
    assets = files("diprober.report")
    script = '"use strict";\n' + "\n".join((assets / name).read_text("utf-8") for name in _SCRIPTS)
    with Progress("Making the report"):
        data = json.dumps(finite(page_data(assessment, beside or Beside())), separators=(",", ":"))
    return Template((assets / "page.html").read_text("utf-8")).substitute(
        style=(assets / "page.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=data.replace("<", "\\u003c"),  # No nickname can then close the script element.
    )
