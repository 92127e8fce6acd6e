"""A user's tor options are written for one tor, and the scanner runs several."""

from collections.abc import Iterable, Iterator

_ONE_TOR_ONLY = {
    *("controlport", "controlsocket", "controlportwritetofile", "cookieauthfile", "pidfile"),
    *("metricsport", "dnsport", "transport", "natdport", "httptunnelport"),
}
_OURS_TO_SET = {
    *("socksport", "datadirectory", "cachedirectory", "keydirectory", "runasdaemon", "user"),
    *("usemicrodescriptors", "fetchuselessdescriptors", "fetchserverdescriptors", "__leavestreamsunattached"),
}


def lines_for_client(lines: Iterable[str], number: int) -> list[str]:
    """Clients are numbered from 1."""
    return [line for line in lines if not _is_ours(line) and (number == 1 or not _is_for_one_tor(line))]


def lines_beside_a_scanner(lines: Iterable[str]) -> tuple[str, ...]:
    """Without the ports and the log files that a running scanner's clients have."""
    return tuple(line for line in lines_for_client(lines, 2) if _words(line)[0] != "log")


def tor_line_warnings(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        if _is_ours(line):
            yield f"The tor option {line!r} is left out, since the scanner sets that for each of its tor clients"
        elif _is_for_one_tor(line):
            yield f"The tor option {line!r} goes to the first tor client only, since several cannot share it"


def _words(line: str) -> list[str]:
    return [*line.partition("#")[0].lstrip().lstrip("+").lower().split(), "", ""]


def _is_ours(line: str) -> bool:
    return _words(line)[0] in _OURS_TO_SET


def _is_for_one_tor(line: str) -> bool:
    option, value, *_ = _words(line)
    return option in _ONE_TOR_ONLY and value.rpartition(":")[2] not in ("auto", "0")
