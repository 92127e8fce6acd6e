"""Takes a running service from one configuration to the next. The old one stays unless it starts with the new."""

import logging
from collections.abc import Callable
from typing import Generic, TypeVar

from estimator.errors import DiProberError

logger = logging.getLogger(__name__)

_Settings = TypeVar("_Settings")


class Reloading(Generic[_Settings]):
    def __init__(self, settings: _Settings, read: Callable[[], _Settings]) -> None:
        self.settings, self._read, self._is_asked_for = settings, read, False
        self._next: _Settings | None = None
        self._earlier: _Settings | None = None

    def ask(self, *signal_and_frame: object) -> None:
        self._is_asked_for = True

    def is_due(self) -> bool:
        """Whether new settings wait for the service to end."""
        if self._is_asked_for:
            self._is_asked_for = False
            try:
                found = self._read()
            except (DiProberError, OSError) as error:
                _say_it_stays(error)
            else:
                self._next = None if found == self.settings else found
                logger.info(
                    "Reloading, once the running measurements end" if self._next else "The configuration is unchanged"
                )
        return self._next is not None

    def moves_on(self) -> bool:
        """After the service has ended: whether it is to start with new settings."""
        if self._next is None:
            return False
        self._earlier, self.settings, self._next = self.settings, self._next, None
        return True

    def goes_back(self, error: Exception) -> bool:
        """After it did not start: whether there are earlier settings to start with."""
        if self._earlier is None:
            return False
        _say_it_stays(error)
        self.settings, self._earlier = self._earlier, None
        return True


def _say_it_stays(error: Exception) -> None:
    logger.error("The old configuration stays in force. %s", error)
