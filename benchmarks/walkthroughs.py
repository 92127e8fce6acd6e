"""Runs the manual's quick commands, and writes what they print into it: python -m benchmarks.walkthroughs

A block that opens with "```sh run" is such a command. If a "```text" block follows at once, that is its standard
output. A page's commands run in order, in an empty folder that has only `examples/`.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import ROOT, pages
from estimator.errors import DiProberError
from estimator.files.writing import write_atomically

_STEP = re.compile(r"(?P<block>```sh run\n(?P<commands>.*?)```\n)(?P<output>\n```text\n.*?```\n)?", re.DOTALL)


def walkthroughs() -> list[Path]:
    return [page for page in pages() if _STEP.search(page.read_text())]


def followed(page: Path, folder: Path) -> str:
    """The page's text, with the outputs that its commands give now."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    def run(step: re.Match[str]) -> str:
        command = ["bash", "-e", "-c", step["commands"]]
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode or "error:" in result.stderr:
            raise DiProberError(f"In {page.name}, this failed:\n{step['commands']}{result.stdout}{result.stderr}")
        return step["block"] + (f"\n```text\n{result.stdout.strip()}\n```\n" if step["output"] else "")

    return _STEP.sub(run, page.read_text())


if __name__ == "__main__":
    for page in walkthroughs():
        with tempfile.TemporaryDirectory() as folder:
            write_atomically(page, followed(page, Path(folder)))
