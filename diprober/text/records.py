"""Says in one line what came of each attempt, while a scan runs."""

import logging

from estimator.files.values import format_rate
from estimator.log.record import Record, joint_test_of

logger = logging.getLogger(__name__)


def show_record(record: Record) -> None:
    if record.type == "joint":
        logger.info(
            "  %-19s and %d more, jointly: %s", record.nickname, len(record.members) - 1, _joint_outcome(record)
        )
    elif record.is_success and record.m2:
        logger.info(
            "  %-19s %2d circuits   m1 %11s   m2 %11s   %s",
            record.nickname,
            2 * record.width,
            format_rate(record.m1) if record.m1 else "(short)",
            format_rate(record.m2),
            "filled" if record.limit == "target" else f"a lower bound (limit: {record.limit})",
        )
    else:
        logger.info(
            "  %-19s failed: %s (%s; at fault: %s)",
            record.nickname,
            record.cause,
            record.detail,
            record.blame,
        )


def _joint_outcome(record: Record) -> str:
    if record.cause or record.limit:
        return f"failed: {record.cause} ({record.detail})" if record.cause else f"open (limit: {record.limit})"
    test = joint_test_of(record)
    alone, together = (format_rate(rate) for rate in test.rates.sum(axis=0))
    verdict = "they give way to each other" if test.shows_sharing else "no shared link"
    return f"{alone} apart and {together} together; {verdict}"
