"""Takes the secrets out of settings before they are shown. A URL may hold a password or a token, and so may a torrc."""

import re

_HIDDEN = "(hidden)"
# People type passwords with a slash or a question mark in them, so one ends only at the last @.
_CREDENTIALS = re.compile(r"^(\s*\w+:/+)?(?:[^/]*:.*|[^/]*)@", re.DOTALL)
_SECRET_OPTION = re.compile(r"(\s*\W?_*\w*(?:password|authenticator|username|auth|bridge)\s+)\S.*", re.I | re.DOTALL)


def public_url(url: str) -> str:
    """The URL without a user name, a password or a query. It need not be a valid one."""
    return re.split("[?#]", _CREDENTIALS.sub(r"\1", url), maxsplit=1)[0]


def with_public_urls(text: str) -> str:
    """For a library's message, which may quote a URL."""
    return re.sub(r"\w+://\S+", lambda url: public_url(url[0]), text)


def public_tor_line(line: str) -> str:
    """The line with its value hidden, if that is a password or a key."""
    return _SECRET_OPTION.sub(rf"\1{_HIDDEN}", line, count=1)
