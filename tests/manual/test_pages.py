"""The manual's links lead somewhere, and its reference pages are complete."""

import re

import pytest

from benchmarks.pages import pages
from benchmarks.tables import tables
from benchmarks.walkthroughs import followed, walkthroughs
from estimator.log.record import Record
from sim.testnet.conditions import Conditions
from tests.support.samples import ROOT

PAGES = pages()


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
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


def wording(text):
    """The last digits of a simulation may differ between processors, and with them a table's widths."""
    return re.sub(r"[-+#]+|[\d,.]+", " ", text).split()


@pytest.mark.slow
@pytest.mark.parametrize("page", walkthroughs(), ids=lambda page: page.name)
def test_a_pages_commands_work_and_print_what_it_shows(page, tmp_path):
    assert wording(followed(page, tmp_path)) == wording(page.read_text()), "run python -m benchmarks.walkthroughs"
