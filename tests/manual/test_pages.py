"""The manual's links lead somewhere, and its reference pages are complete."""

import re
from dataclasses import fields

import pytest

from benchmarks.tables import tables
from estimator.log.record import Record
from prober.settings import config
from sim.flow.scenario import Scenario
from sim.testnet.conditions import Conditions
from tests.support.samples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SECTIONS = ("Scanner", "Destination", "Estimator", "Publish", "Paths", "Tor")


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)


def test_the_readme_leads_to_every_page():
    assert {page.name for page in PAGES[1:]} <= set(re.findall(r"docs/([\w-]+\.md)", PAGES[0].read_text()))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("simulating", [field.name for field in fields(Scenario)]),
        ("service", [field.name for name in SECTIONS for field in fields(getattr(config, f"{name}Config"))]),
        ("formats", Record.__struct_encode_fields__),
        ("private-network", [str(condition) for condition in ~Conditions.IDEAL]),
    ],
)
def test_every_key_is_documented(page, names):
    code = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / f"{page}.md").read_text()))
    assert not set(names) - set(re.findall(r"[\w-]+", code))


def test_the_reference_tables_are_those_of_the_code():
    manual = "".join(page.read_text() for page in PAGES)
    assert all(table in manual for table in tables().values()), "run python -m benchmarks.tables"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_figure_has_been_measured(page):
    assert not re.findall(r"<!--([\w-]+)--><!--/-->", page.read_text())
