"""A terminal gets a bar during a long wait, and a file gets only the events."""

import io
import sys

import pytest

from estimator.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("kind", "has_bar"), [(Terminal, True), (io.StringIO, False)])
def test_only_a_terminal_gets_a_bar(monkeypatch, kind, has_bar):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := kind())
    monkeypatch.setattr(Progress, "_shows_bars", False)
    Progress.show_bars()
    with Progress("Reading", 4) as progress:
        progress.done += 1
    assert ("Reading" in stream.getvalue()) == has_bar


def test_without_bars_an_event_gets_one_line_and_a_mere_wait_none(caplog):
    with caplog.at_level("INFO"), Progress("Starting tor", 4, is_event=True) as progress, Progress("Reading"):
        progress.done += 1
    assert caplog.messages == ["Starting tor"]
