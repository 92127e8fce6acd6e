"""Has a chutney network's authorities vote on our bandwidth file."""

import contextlib
import logging
import os
import re
from pathlib import Path

from estimator.files.writing import write_atomically
from prober.local.control import ControlError, NodeControl
from prober.settings.chutney import ChutneyNetwork, Node
from prober.tor.process import torrc_string

logger = logging.getLogger(__name__)

_OPTION = "V3BandwidthsFile"
_SETS_IT = re.compile(rf"[ \t]*{_OPTION}\b".encode(), re.IGNORECASE)
# A consensus takes measured weights only from so many votes.
_LEAST_VOTES = 3


def feed_authorities(network: ChutneyNetwork, file: Path) -> None:
    """Names `file` in each authority's torrc, and has those reload that do not use it yet."""
    authorities = [node for node in network.nodes if node.votes]
    for node in authorities:
        torrc = node.folder / "torrc"
        if (text := with_bandwidth_file(before := torrc.read_bytes(), file)) != before:
            write_atomically(torrc, text, torrc.stat().st_mode & 0o777)
    fed = [node for node in authorities if _takes_it_up(node, file)]
    if len(fed) >= _LEAST_VOTES:
        logger.info("%d authorities now vote on %s", len(fed), file)
    else:
        logger.warning("Only %d authorities vote on %s, and the consensus needs three to take it up", len(fed), file)


def with_bandwidth_file(torrc: bytes, file: Path) -> bytes:
    """A line that names another file becomes a comment, so that it can be put back."""
    ours, lines = f"{_OPTION} {torrc_string(file)}".encode(), torrc.splitlines()
    if [line for line in lines if _SETS_IT.match(line)] == [ours]:
        return torrc
    kept = (b"# " + line if _SETS_IT.match(line) else line for line in lines if line != ours)
    return b"\n".join([*kept, ours, b""])


def _takes_it_up(node: Node, file: Path) -> bool:
    try:
        with contextlib.closing(NodeControl(node.control)) as control:
            if _names(control.command(f"GETCONF {_OPTION}").partition("=")[2], file):
                return True
            if control.command("GETCONF Sandbox") != "Sandbox=1":
                control.command("SIGNAL RELOAD")
                return True
            cause = "tor's sandbox lets it open no new file"
    except ControlError as error:
        cause = f"its control port does not answer ({error})"
    logger.warning("%s will use the file only once chutney restarts it, since %s", node.nickname, cause)
    return False


def _names(value: str, file: Path) -> bool:
    """tor puts an unusual path in quotes, with C's escapes."""
    raw = value[1:-1].encode().decode("unicode_escape").encode("latin-1") if value[:1] == '"' else value.encode()
    return raw == os.fsencode(file)
