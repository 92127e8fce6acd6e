import csv
import re

import pytest

import diprober
from diprober.commands.estimate import estimates_text
from diprober.report.data import Beside
from diprober.report.page import render
from diprober.text.layout import plain
from estimator.log.measurements import from_records
from estimator.log.writer import LogWriter
from tests.support.pages import texts
from tests.support.samples import FIXTURES, failure, fingerprint, pair

MARKUP = "</script><img src=x onerror=document.title='owned'>"


@pytest.fixture
def hostile_log(tmp_path):
    nicknames = {1: MARKUP, 2: "=1+1", 3: "\x1b[2Jplain"}
    pairs = [
        pair(n, n * 1e6, 3600 * hour, nickname=name, weight=2e6) for hour in (1, 2) for n, name in nicknames.items()
    ]
    LogWriter(tmp_path / "log").append([*pairs, failure(4, MARKUP, 7300, detail=MARKUP, nickname="broken")])


def test_markup_stays_text_and_the_table_works(browser, cli, tmp_path, hostile_log):
    (tmp_path / "other.v3bw").write_text(f"1\nnode_id=${fingerprint(1)} bw=777\n")
    cli("report", "log", "--clients=0", "--compare=other.v3bw")
    browser.get((tmp_path / "report.html").as_uri())
    assert texts(browser, "#relays td:first-child")[1:] == ["=1+1", MARKUP, "broken"]
    assert "777 kB/s" in texts(browser, "#relays td")
    browser.find_elements("css selector", "#relays th")[3].click()
    assert texts(browser, "#relays td:first-child")[0] == MARKUP
    browser.find_element("css selector", "#relays tbody tr").click()
    assert "which the probes filled" in texts(browser, "#why")[0] and len(texts(browser, "#relay tbody tr")) == 2
    browser.find_element("id", "search").send_keys("BROK")
    browser.find_element("css selector", "#relays tbody tr").click()
    assert MARKUP in texts(browser, "#why")[0]
    assert (browser.title, texts(browser, "img"), browser.get_log("browser")) == ("DiProber report", [], [])


def test_csv_cells_are_no_formulas_and_tables_hold_no_escapes(cli, hostile_log):
    options = "log", "--method=diprober-o", "--clients=0"
    assert "'=1+1" in [
        row["nickname"] for row in csv.DictReader(cli("estimate", *options, "--format=csv").stdout.splitlines())
    ]
    assert "?[2Jplain" in cli("estimate", *options).stdout


@pytest.mark.slow
def test_ten_thousand_relays_keep_the_page_small(browser, tmp_path):
    diprober.simulate("actual", scale=1.66, clients=1e5, epochs=2, log=tmp_path / "log")
    page = render(diprober.assess(tmp_path / "log", "sbws"), Beside(["sbws"]))
    (tmp_path / "big.html").write_text(page)
    browser.get((tmp_path / "big.html").as_uri())
    assert texts(browser, "#showing")[0].endswith("of 10,022")
    assert len(page) < 4e6 and len(texts(browser, "tr")) < 100
    assert browser.get_log("browser") == []


def test_a_simulation_writes_the_page_with_its_truth(browser, cli, tmp_path):
    cli("simulate", "--set=scale=0.01", "--epochs=3", "--method=diprober-net", "--method=sbws", "--report=sim.html")
    browser.get((tmp_path / "sim.html").as_uri())
    assert "mean error against the truth" in texts(browser, "#tiles")[0]
    assert texts(browser, "#methods td:first-child") == ["diprober-net", "sbws (simulated)"]
    assert "median client flow" in texts(browser, "#load-text")[0]
    assert browser.get_log("browser") == []


def test_the_page_and_the_terminal_explain_a_relay_in_the_same_words(browser, cli, tmp_path):
    log = FIXTURES / "log-v1-joint.jsonl"
    cli("report", log)
    said = " ".join(cli("estimate", log, "--relay=GUARD5").stdout.split())
    browser.get((tmp_path / "report.html").as_uri())
    assert (
        "share a link" in texts(browser, "#notes")[0] and "Outside their assumptions" in texts(browser, "#caveats")[0]
    )
    browser.find_element("id", "search").send_keys("guard5\n")
    reasons = [reason for reason in texts(browser, "#why li") if not reason.startswith("Others say")]
    assert all(reason in said for reason in reasons) and browser.get_log("browser") == []
    assert all(word in said for word in ("Measured by the probes", "Inferred, for its clients", "link of", "exit3"))


def test_a_relay_is_found_by_a_part_of_its_fingerprint_or_the_search_says_why_not(cli, hostile_log):
    options = "estimate", "log", "--method=diprober-o", "--clients=0"
    assert "no attempt has succeeded" in cli(*options, f"--relay=${fingerprint(4)[:8].lower()}").stdout
    assert re.search(r"Did you mean .*\n  \w{40} broken", cli(*options, "--relay=brokn", status=2).stderr)


def test_a_terminal_gets_a_summary_and_a_pipe_every_relay():
    records = [
        pair(n, n * 1e4, weight=1e6, p_middle=1 / 400, limit="target" if n % 3 else "paths") for n in range(1, 301)
    ]
    assessment = diprober.assess(from_records(records), traffic=0)
    on_terminal, piped = (plain(estimates_text(assessment, is_watched=watched)) for watched in (True, False))
    assert len(piped.splitlines()) > 300 and len(on_terminal.splitlines()) < 35
    assert "Measured: 50% of the weight. Only bounded from below: 25%." in on_terminal and "max_width" in on_terminal
