"""The report of a whole public network, as a reader with a phone or only a keyboard meets it."""

import re
from collections import Counter
from urllib.parse import quote

import pytest
from selenium.webdriver import ActionChains, Keys

import diprober
from diprober.report.data import Beside
from diprober.report.page import render
from diprober.report.sources import compared_scanners
from tests.support.pages import texts
from tests.support.waiting import wait_until

PHONE = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The page's address, and fingerprints by nickname. Two are named Twin, and the other scanner has ten wrong."""
    folder = tmp_path_factory.mktemp("report")
    diprober.simulate("actual", network="public", clients=1e5, epochs=1, log=folder / "log")
    measurements = diprober.load(folder / "log")
    relays = {record.nickname: relay for relay, record in measurements.latest.items()}
    measurements.latest[relays["Wren1"]].nickname = measurements.latest[relays["Wren2"]].nickname = "Twin"
    capacity = diprober.estimate(measurements, "plain").as_dict()
    capacity |= {relays[f"Heron{n}"]: 1e9 + 1e7 * n for n in range(1, 11)}
    lines = (f"node_id=${relay} bw={max(rate // 1000, 1):.0f}\n" for relay, rate in capacity.items())
    (folder / "theirs.v3bw").write_text("1767225600\n" + "".join(lines))
    scanners = compared_scanners([folder / "theirs.v3bw"], strict=True)
    (folder / "report.html").write_text(
        render(diprober.assess(measurements, "plain"), Beside(["sbws"], scanners=scanners))
    )
    return (folder / "report.html").as_uri(), relays


@pytest.fixture
def page(browser, site):
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
    browser.get("about:blank")
    browser.get(site[0])
    yield browser
    assert browser.get_log("browser") == []


def press(page, *keys):
    ActionChains(page).send_keys(*keys).perform()


def tab_to(page, selector):
    for _ in range(20):
        if page.execute_script("return document.activeElement.matches(arguments[0])", selector):
            return
        press(page, Keys.TAB)
    raise AssertionError(f"{selector} is out of the keyboard's reach")


def open_relay(page):
    return page.execute_script("return byId('relay').hidden ? '' : byId('relay-title').textContent.split(':')[0]")


def is_in_view(page, node="document.activeElement"):
    box = page.execute_script(f"return {node}.getBoundingClientRect()")
    return box["left"] >= 0 and box["right"] <= PHONE["width"] and -1 <= box["top"] < PHONE["height"]


def test_by_keyboard_a_reader_finds_the_largest_disagreements_and_comes_back(page):
    assert texts(page, "#comparison h2")[0] == "Largest disagreements"
    assert set(texts(page, "#comparison section:first-child td:first-child")) == {f"Heron{n}" for n in range(1, 11)}
    tab_to(page, "#comparison tr")
    name = page.execute_script("return document.activeElement.firstChild.textContent")
    assert is_in_view(page)
    press(page, Keys.ENTER)
    assert open_relay(page) == name and is_in_view(page) and page.switch_to.active_element.tag_name == "h2"
    press(page, Keys.ESCAPE)
    assert not open_relay(page) and page.switch_to.active_element.text.startswith(name) and is_in_view(page)


def test_by_keyboard_a_reader_opens_and_shares_a_relay_by_its_exact_nickname(page, site):
    tab_to(page, "#search")
    press(page, "Quetzal1", Keys.ENTER)
    assert open_relay(page) == "Quetzal1" and "Bandwidth file" in texts(page, "#chain dt")
    tab_to(page, "#copy")
    press(page, Keys.ENTER)
    wait_until(lambda: texts(page, "#copy") == ["Copied"])
    link = page.find_element("id", "link").get_attribute("value")
    assert link == page.current_url == f"{site[0]}#{site[1]['Quetzal1']}"
    page.back()
    wait_until(lambda: not open_relay(page))
    page.get("about:blank")
    page.get(link)
    assert open_relay(page) == "Quetzal1"
    tab_to(page, "#close")
    press(page, Keys.ENTER)
    assert not open_relay(page) and page.current_url == site[0]


def test_the_search_and_the_address_take_every_spelling_that_the_command_does(page, site):
    relay = site[1]["Egret7"]
    pairs = re.findall("..", relay)
    for spelling in (" EGRET7 ", f"${relay.lower()}", ":".join(pairs), " ".join(pairs), f"${relay}~Egret7", relay[:9]):
        page.get(f"{site[0]}#{quote(spelling)}")
        wait_until(lambda: open_relay(page) == "Egret7")
        press(page, Keys.ESCAPE)
        page.find_element("id", "search").clear()
        page.find_element("id", "search").send_keys(spelling, Keys.ENTER)
        assert open_relay(page) == "Egret7"
        press(page, Keys.ESCAPE)


def test_relays_of_one_name_are_offered_with_their_fingerprints(page, site):
    page.find_element("id", "search").send_keys("twin", Keys.ENTER)
    assert set(texts(page, "#matches button")) == {f"Twin {site[1][name][:8]}" for name in ("Wren1", "Wren2")}
    assert not open_relay(page) and page.switch_to.active_element.tag_name == "button"


def test_a_phone_shows_whole_estimates_and_every_id_is_unique(page):
    assert page.execute_script("return document.documentElement.scrollWidth") <= PHONE["width"]
    page.execute_script("byId('relays').scrollIntoView()")
    assert is_in_view(page, "document.querySelector('#relays td:nth-child(4)')")
    assert (
        max(Counter(page.execute_script("return [...document.querySelectorAll('[id]')].map(e => e.id)")).values()) == 1
    )
    assert {"sbws's formula on our pairs", "theirs.v3bw (torflow)"} <= set(texts(page, "#relays th"))
    assert texts(page, "#methods tbody tr:first-child td")[2:] == ["\u2013"] * 2


def test_a_chart_takes_the_nearest_dot_notes_its_border_and_follows_the_colour_scheme(page):
    nearest = page.execute_script("""
        const spec = {x: {label: "", format: String, include: [0, 300]}, y: {label: "", format: String}};
        const canvas = document.querySelector("#probes canvas");
        const points = [[0, 1, "first"], [3, 1, "second"]];
        const {pointAt} = paint(canvas, spec, [{kind: "dots", colour: "ink", points}]);
        const x = makeScale(spec.x, [0], MARGIN.left, canvas.clientWidth - MARGIN.right);
        return [0, 3].map((at) => pointAt({offsetX: x(at), offsetY: 142})[2]);
    """)
    assert nearest == ["first", "second"]
    wait_until(lambda: "on the border" in texts(page, "#method-chart .border")[0])

    def picture():
        return page.execute_script("return document.querySelector('#method-chart canvas').toDataURL()")

    light = picture()
    page.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": "dark"}]}
    )
    wait_until(lambda: picture() != light, 30)


def test_a_phone_shows_every_scanners_value_and_no_table_leaves_its_card(page):
    shown = page.execute_script("""
        const cells = [...document.querySelectorAll("#relays tbody tr:first-child td")];
        return cells.filter((cell) => cell.offsetWidth).map((cell) => cell.dataset.heading);
    """)
    assert {"sbws's formula on our pairs", "theirs.v3bw (torflow)"} <= set(shown)
    assert not page.execute_script("""
        const isCut = (node) => node.offsetWidth && node.scrollWidth > node.clientWidth + 1;
        const tables = [...document.querySelectorAll("table")].map((table) => table.parentNode);
        return [...tables, ...document.querySelectorAll("td")].filter(isCut).map((node) => node.outerHTML.slice(0, 99));
    """)


def test_the_relays_can_be_sorted_by_disagreement(page):
    page.execute_script("sortBy('Disagreement')")
    assert set(texts(page, "#relays td:first-child")[:10]) == {f"Heron{n}" for n in range(1, 11)}


def test_closing_a_second_relay_keeps_the_readers_place(page):
    def place_of(row):
        return page.execute_script("return arguments[0].getBoundingClientRect().top", row)

    first, second = page.find_elements("css selector", "#relays tbody tr")[:2]
    page.execute_script("arguments[0].scrollIntoView(); arguments[0].click()", first)
    page.execute_script("arguments[0].scrollIntoView({block: 'center'}); arguments[0].focus()", second)
    before = place_of(second)
    press(page, Keys.ENTER, Keys.ESCAPE)
    assert not open_relay(page) and place_of(second) == pytest.approx(before, abs=2)
