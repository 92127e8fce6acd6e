"""Reports bad rows."""

import logging

from estimator.errors import InputError

logger = logging.getLogger(__name__)


class BadRows:
    """Warns of each bad row by file and line or, if strict, stops at the first."""

    # A file of nothing but bad rows is the wrong file, and its warnings would bury that.
    MAX_BAD_ROWS = 10_000

    def __init__(self, strict: bool = False, quiet: bool = False) -> None:
        self.is_strict, self._quiet = strict, quiet
        self.count = 0

    def report(self, path: object, line: int, cause: object) -> None:
        message = f"{path}, line {line}: {cause}"
        if self.is_strict:
            raise InputError(f"{message}. Correct or remove that line.")
        self.count += 1
        if self.count > self.MAX_BAD_ROWS:
            raise InputError(f"{message}. That makes over {self.MAX_BAD_ROWS:,} bad rows; correct the input.")
        if not self._quiet:
            logger.warning("%s; line skipped", message)
