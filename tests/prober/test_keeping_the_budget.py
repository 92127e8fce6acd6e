"""The scanner neither stalls nor overspends, across changes of budget, kills and a clock that is set back."""

import json
import time

import pytest

DAY = 86400


def log_spending(scan, notes):
    """Each note is the seconds from now, the bytes, and any further fields."""
    scan.log.mkdir(parents=True)
    for offset, size, fields in notes:
        at = time.time() + offset
        no_relay = {"epoch": int(at), "fingerprint": "", "p_guard": 0, "p_middle": 0, "p_exit": 0}
        with open(scan.log / time.strftime("%Y-%m-%d.jsonl", time.gmtime(at)), "a") as file:
            print(
                json.dumps({"v": 1, "type": "spent", "time": at, "downloaded": size, **no_relay, **fields}), file=file
            )


@pytest.mark.slow
def test_the_scanner_waits_for_its_budget(scan):
    # A visit is expected to take 6 MB, which this budget earns in four seconds.
    rate, started = 1.5e6, time.time()
    scan.configure("check_directly = false", budget=f"{rate * DAY} B/day", slots=4, max_width=1)
    with scan.running():
        scan.until(lambda: len(scan.records("pair")) >= 3)
    first_note = scan.records("spent")[0]["time"]
    assert started < first_note
    for earlier, pair in enumerate(scan.records("pair")):
        downloaded = sum(each["received"] for each in scan.records("pair")[: earlier + 1])
        assert pair["time"] - pair["seconds"] - first_note > 3.5 and downloaded < rate * (pair["time"] - first_note)


@pytest.mark.parametrize("has_credit", [False, True])
@pytest.mark.parametrize("budget", ["80 GB/day", "10 GB/day"])
@pytest.mark.slow
def test_a_lower_budget_repays_nothing_of_the_last_month(scan, budget, has_credit):
    fields = {"credit": -7e8, "budget": 1e11 / DAY} if has_credit else {}
    log_spending(scan, [(offset, 1e11 / 144, fields) for offset in range(-30 * DAY, -3599, 600)])
    scan.configure("check_directly = false", budget=budget)
    with scan.running():
        scan.until(lambda: scan.records("pair"))


@pytest.mark.slow
def test_a_clock_that_was_set_back_a_day_repays_nothing_of_that_day(scan):
    log_spending(scan, [(offset, 5e6, {}) for offset in range(-600, DAY, 5)])
    scan.configure("check_directly = false", budget="100 GB/day")
    with scan.running():
        scan.until(lambda: scan.records("pair"))


@pytest.mark.slow
def test_a_scanner_that_is_killed_during_a_visit_has_paid_for_it(scan):
    # The saved credit is 9 MB, and a visit is expected to take 6.25 MB.
    log_spending(scan, [(-DAY / 2, 1, {})])
    scan.configure("check_directly = false", budget="864 MB/day", window=5, phase_timeout=6)
    with scan.running():
        links = scan.folder / "world.json.links"
        scan.until(lambda: links.exists() and any(links.read_bytes()))
        scan.process.kill()
    notes = len(scan.records("spent"))
    with scan.running():
        scan.until(lambda: len(scan.records("spent")) > notes)
    assert scan.records("spent")[notes]["credit"] < 6e6
