"""Wide probes need more sockets than the usual soft limit of 1024, at both ends."""

import contextlib
import resource


def allow_many_streams() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
