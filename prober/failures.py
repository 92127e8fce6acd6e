"""Why a measurement did not finish."""

from typing import Any

from estimator.log.record import Blame


class Cancelled(Exception):
    """The scanner is stopping."""


class ProbeFailure(Exception):
    """`hop` is the fingerprint of the relay at fault, where that is known. Once judged, `blame` is final."""

    def __init__(
        self, cause: str, detail: str, hop: str = "", blame: Blame = "unknown", is_judged: bool = False
    ) -> None:
        super().__init__(f"{cause}: {detail}")
        self.cause = cause
        self.detail = detail[:300]
        self.hop = hop
        self.blame = blame
        self.is_judged = is_judged

    def fields(self) -> dict[str, Any]:
        """As the log has them."""
        hop = "" if self.blame == "scanner" else self.hop
        return {"type": "failure", "cause": self.cause, "blame": self.blame, "hop": hop, "detail": self.detail}
