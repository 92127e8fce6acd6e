"""Errors that are shown to the user as a message, without a traceback."""


class DiProberError(Exception):
    """Something failed; the message names the cause and the cure."""


class InputError(DiProberError, ValueError):
    """A file, option or argument cannot be used as it is."""


class NotAllowedError(DiProberError):
    """The system forbids something that the private network's conditions need."""


class AmbiguousError(InputError):
    """A cell can be read in two ways, which casts doubt on its whole column."""


def quoted(text: object, limit: int = 60) -> str:
    """Untrusted text, shortened and with control characters escaped, for a message."""
    shown = str(text)
    return repr(shown if len(shown) <= limit else shown[:limit] + "...")
