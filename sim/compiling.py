"""Compiles the simulators' inner loops. Scanning and estimating need no compiler."""

import contextlib
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

logger = logging.getLogger(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile with Numba on first call, cache the result, and release the GIL while it runs."""
    import numba

    _announce_compiling()
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # No folder is writable for the cache.
        dispatcher._cache = _forgiving_cache_type()(function)
    return cast(_Function, dispatcher)


@cache
def _forgiving_cache_type() -> type:
    """Numba's cache raises an error if one of its files is damaged or its disk is full. Compiling again is enough."""
    from numba.core.caching import FunctionCache

    class ForgivingCache(FunctionCache):  # type: ignore[misc]
        def load_overload(self, signature: object, context: object) -> object:
            try:
                return super().load_overload(signature, context)
            except Exception:  # A damaged pickle can raise anything.
                with contextlib.suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, signature: object, result: object) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(signature, result)

    return ForgivingCache


@cache
def _announce_compiling() -> None:
    """Once in a process. Numba sends no such event for a function that it finds in its cache."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                logger.info("Compiling the inner loops, which takes about 10 s and happens on the first run only")
            self.has_spoken = True

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Announcer())
