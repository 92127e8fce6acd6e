"""A comparison as CSV and JSON, with rates in bytes/s and every relay."""

from dataclasses import asdict
from typing import Any

import numpy as np

from diprober.comparison.analysis import Comparison
from diprober.text.layout import finite, to_json
from estimator.files.tables import csv_text
from estimator.pairs import CLASS_NAMES
from estimator.scoring import total_moved

_CLASSES = (*CLASS_NAMES, "unknown")


def relay_rows(found: Comparison) -> list[dict[str, Any]]:
    """The largest difference in share comes first, and relays that only one side has come last."""
    has = np.isfinite(found.values)
    sides = np.where(has[0] & has[1:].any(axis=0), "both", np.where(has[0], "ours", "others"))
    order = np.lexsort((-np.nan_to_num(found.values).max(axis=0), -np.nan_to_num(np.abs(found.at_stake), nan=-1)))
    columns = {
        "fingerprint": found.fingerprints,
        "nickname": found.nicknames,
        "class": [_CLASSES[kind] for kind in found.classes.tolist()],
        "side": sides.tolist(),
        "at_stake": found.at_stake.round(9).tolist(),
        "consensus_before": found.before.round().tolist(),
        "consensus_after": found.after.round().tolist(),
        "gain": found.gain.round(9).tolist(),
        **{scanner.name: values.tolist() for scanner, values in zip(found.scanners, found.values, strict=True)},
    }
    return [{name: cells[n] for name, cells in columns.items()} for n in order[has.any(axis=0)[order]].tolist()]


def class_rows(found: Comparison) -> list[dict[str, Any]]:
    is_listed = np.isfinite(found.values).any(axis=0)
    groups = {_CLASSES[kind]: found.classes == kind for kind in (*range(len(CLASS_NAMES)), -1)}
    groups = (groups if (found.classes >= 0).any() else {}) | {"all": is_listed}
    rows = []
    for name, members in groups.items():
        if (members := members & is_listed).any():
            totals = {"before": found.before[members].sum(), "after": found.after[members].sum()}
            shares = {
                f"share_{when}": float(total / max(getattr(found, when)[is_listed].sum(), 1))
                for when, total in totals.items()
            }
            rows.append(
                {"class": name, "relays": int(members.sum()), **{k: float(v) for k, v in totals.items()}, **shares}
            )
    return rows


def scanner_rows(found: Comparison) -> list[dict[str, Any]]:
    left_out = () if np.isfinite(found.truth).any() else ("misplaced",)
    return [{k: v for k, v in asdict(each).items() if k not in left_out} for each in found.performances]


TABLES = {"relays": relay_rows, "classes": class_rows, "scanners": scanner_rows}


def comparison_csv(found: Comparison, table: str) -> str:
    rows = finite(TABLES[table](found))
    return csv_text(list(rows[0]) if rows else [], [list(row.values()) for row in rows])


def comparison_json(found: Comparison) -> str:
    totals = {"at_stake": total_moved(found.at_stake), "moved_by_our_vote": total_moved(found.gain)}
    return to_json({"ours": found.scanners[0].name, **totals, **{name: rows(found) for name, rows in TABLES.items()}})
