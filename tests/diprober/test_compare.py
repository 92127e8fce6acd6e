"""Scanners side by side: from logs, bandwidth files and votes."""

import csv
import json
import tarfile

import pytest

from estimator.log.writer import LogWriter
from tests.support.samples import bandwidth_text, fingerprint, pair, vote_text

USUAL = {1: 1000, 2: 1000, 3: 4000, 4: 4000}


@pytest.fixture
def compared(cli):
    def run(*arguments):
        found = json.loads(cli("compare", *arguments, "--format=json").stdout)
        return found | {"relays": {row["fingerprint"]: row for row in found["relays"]}}

    return run


@pytest.fixture
def votes(tmp_path):
    """Their medians are 1000, 1000, 4000 and 4000, and the fifth relay has too few values."""
    (tmp_path / "votes").mkdir()
    for name, factor in (("one", 0.5), ("two", 1), ("three", 2)):
        values = {n: int(factor * bw) for n, bw in USUAL.items()} | ({5: 700} if name != "one" else {})
        (tmp_path / "votes" / name).write_text(vote_text(name, values, 5))
    (tmp_path / "votes" / "four").write_text(vote_text("four", {}, 5))
    return "votes"


def test_disagreements_are_ranked_by_traffic_whatever_the_scales(compared, cli, tmp_path):
    (tmp_path / "ours").write_text(bandwidth_text({1: 30, 2: 100, 3: 500, 4: 370, 6: 50}, "diprober"))
    (tmp_path / "theirs").write_text(bandwidth_text(USUAL | {5: 700}))
    found = compared("theirs", "ours")
    common = 10_000 / 10_700  # Stakes are shares of all traffic, and relay 5 is only theirs.
    assert found["ours"] == "ours (diprober)" and found["at_stake"] == pytest.approx(0.1 * common)
    assert list(found["relays"]) == [fingerprint(n) for n in (3, 1, 4, 2, 5, 6)]
    assert [row["side"] for row in found["relays"].values()] == ["both"] * 4 + ["others", "ours"]
    assert found["relays"][fingerprint(1)]["at_stake"] == pytest.approx(-0.07 * common)
    text = cli("compare", "theirs", "ours").stdout
    assert "+9.346%" in text and "ONLY IN OURS" in text and "scale it to the consensus" in text
    assert not any(word in text.lower() + json.dumps(found) for word in ("error", "misplaced"))


def test_our_vote_joins_tors_lower_median_or_takes_its_authoritys_place(compared, cli, tmp_path, votes):
    (tmp_path / "ours").write_text(bandwidth_text({1: 600, 2: 3000, 3: 4000, 4: 4000, 5: 900}, "diprober"))

    def weights(found, when):
        return [found["relays"][fingerprint(n)][f"consensus_{when}"] / 1000 for n in range(1, 6)]

    added, swapped = compared("ours", votes), compared("ours", votes, "--in-place-of=TWO")
    assert weights(added, "before") == [1000, 1000, 4000, 4000, 20] and weights(added, "after") == [
        600,
        1000,
        4000,
        4000,
        700,
    ]
    assert weights(swapped, "after") == [600, 2000, 4000, 4000, 20]
    assert {row["class"]: row["after"] for row in added["classes"]} == {"guard": 5.3e6, "exit": 5e6, "all": 10.3e6}
    assert "Those given are of" in cli("compare", "ours", votes, "--in-place-of=nobody", status=2).stderr


def test_a_log_is_scaled_to_the_votes_and_a_truth_adds_the_errors(compared, cli, tmp_path, votes):
    LogWriter(tmp_path / "log").append([pair(n, 70 * bw, limit="target", relayed=0) for n, bw in USUAL.items()])
    (tmp_path / "t.csv").write_text("fingerprint,capacity\n" + "".join(f"{fingerprint(n)},1000\n" for n in USUAL))
    found = compared("log", votes, "--truth=t.csv")
    assert found["ours"] == "our log" and found["at_stake"] < 0.01 and found["moved_by_our_vote"] < 0.01
    assert [scanner["misplaced"] for scanner in found["scanners"]] == pytest.approx([0.3] * 4, abs=0.01)
    (tmp_path / "t.csv").write_text(f"fingerprint,capacity\n{fingerprint(99)},1000\n")
    said = cli("compare", "log", votes, "--truth=t.csv")
    assert "misplaced" not in said.stdout and "none of the measured relays" in said.stderr


def test_a_series_gives_each_scanners_coverage_and_steadiness(cli, tmp_path):
    (tmp_path / "steady").mkdir()
    with tarfile.open(tmp_path / "restless.tar.xz", "w:xz") as archive:
        for hour in range(3):
            stamp, name = 1767225600 + 3600 * hour, f"20260101_0{hour}0000.v3bw"
            (tmp_path / "steady" / name).write_text(
                bandwidth_text({n: bw * 2**hour for n, bw in USUAL.items()}, at=stamp)
            )
            (tmp_path / name).write_text(bandwidth_text({1: 1000, 2: 3000 if hour % 2 else 1000}, at=stamp))
            archive.add(tmp_path / name, name)
    (tmp_path / "steady" / "latest.v3bw").symlink_to(name)
    text = cli("compare", "steady", "restless.tar.xz", "--format=csv", "--rows=scanners").stdout
    found = [[float(row[key]) for key in ("files", "coverage", "moved")] for row in csv.DictReader(text.splitlines())]
    assert found == [[3, 1, 0], [3, 0.5, 0.25]]
    assert "traffic moved" in cli("compare", "steady").stdout


def test_what_cannot_be_compared_is_refused(cli, tmp_path):
    (tmp_path / "one").write_text(bandwidth_text(USUAL))
    (tmp_path / "notes").write_text("hello")
    (tmp_path / "far").write_text(bandwidth_text({9: 1}))
    assert "nothing to compare" in cli("compare", "one", status=2).stderr
    assert "holds no bandwidth file" in cli("compare", "one", "notes", status=2).stderr
    assert "another network" in cli("compare", "one", "far").stdout
    assert "one of the inputs" in cli("compare", "one", "far", "-o", "far", status=2).stderr
