"""What users and their programs rely on: the help, the public API, and the docs' examples."""

import logging
import re
import subprocess
import sys

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import diprober
from diprober.cli.main import app
from tests.support.samples import FIXTURES, ROOT


def every_command(command, words=()):
    yield words
    for name, child in getattr(command, "commands", {}).items():
        yield from every_command(child, (*words, name))


@pytest.mark.parametrize("words", list(every_command(get_command(app))), ids=" ".join)
def test_every_help_has_an_example(words, monkeypatch):
    for package in ("diprober", "sim", "prober", "estimator"):  # The command's handlers would outlive its streams.
        monkeypatch.setattr(logging.getLogger(package), "handlers", [])
        monkeypatch.setattr(logging.getLogger(package), "setLevel", lambda level: None)
    assert re.search(r"Example:\s+diprober " + " ".join(words), CliRunner().invoke(app, [*words, "--help"]).output)


def test_the_command_line_starts_without_heavy_imports():
    code = (
        "import sys, diprober.cli.main; print([m for m in ('numpy', 'numba', 'stem', 'requests') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_the_docs_list_the_public_api_and_their_examples_run(tmp_path, monkeypatch):
    page, names = (ROOT / "docs" / "python.md").read_text(), {}
    assert all(f"`{name}" in page and getattr(diprober, name) for name in diprober.__all__)
    monkeypatch.chdir(tmp_path)
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert names["outcomes"]["diprober-net"].error["exit"] < names["outcomes"]["SpareOnly"].error["exit"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["estimate", "missing.csv"], "Cannot read missing.csv"),
        (["estimate", FIXTURES / "pairs.csv", "--clients=-1"], "client count"),
        (["estimate", FIXTURES / "pairs.csv", "--since=2030-01-01"], "Widen --since"),
        (["estimate", FIXTURES / "pairs.csv", "--method=actual"], "only a simulation"),
        (["scan"], "--config FILE or --chutney"),
        (["scan", "--config", ROOT / "examples" / "diprober.toml", "--check"], "public Tor network"),
        (["scan", "--config", ROOT / "examples" / "diprober.toml", "--feed-authorities"], "needs --chutney"),
        (["scan", "--chutney", FIXTURES / "chutney-package", "--traffic=-1"], "not a rate"),
        (["measure", "relay"], "--config FILE or --chutney"),
        (["measure", "test003", "--chutney", FIXTURES / "chutney-package"], "4" * 40 + " test003r"),
        (["testnet", "stop"], "No network is running"),
    ],
)
def test_bad_usage_exits_with_2_and_a_cause(cli, arguments, cause):
    result = cli(*arguments, status=2)
    assert cause in result.stderr and not result.stdout
