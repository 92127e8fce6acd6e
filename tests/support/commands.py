"""Calls the command line without starting Python anew, which would take most of a test's time."""

import contextlib
import io
import logging
import subprocess
import sys

import pytest

from diprober.cli.main import run

OFFLINE_COMMANDS = ("estimate", "report", "compare", "simulate", "sweep", "status", "reproduce", "shadow")


def run_in_process(arguments, folder, input=""):
    """Returns what `subprocess.run` would, and leaves no setting of the command's behind."""
    streams = {"stdin": input, "stdout": "", "stderr": ""}
    streams = {name: io.TextIOWrapper(io.BytesIO(text.encode()), write_through=True) for name, text in streams.items()}
    loggers = [logging.getLogger(package) for package in ("diprober", "sim", "prober", "estimator")]
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        patch.setattr(sys, "path", [*sys.path])
        for logger in loggers:
            patch.setattr(logger, "handlers", [])
        try:
            with pytest.raises(SystemExit) as ending:
                run(arguments)
        finally:
            for logger in loggers:
                logger.setLevel(logging.NOTSET)
            _forget_modules_in(folder)
    stdout, stderr = (streams[name].buffer.getvalue().decode() for name in ("stdout", "stderr"))
    return subprocess.CompletedProcess(arguments, ending.value.code or 0, stdout, stderr)


def _forget_modules_in(folder):
    for name, module in [*sys.modules.items()]:
        if str(vars(module).get("__file__")).startswith(str(folder)):
            del sys.modules[name]
