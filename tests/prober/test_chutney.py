"""Reading a chutney network's folders, waiting for its consensus, and editing its authorities' torrc files."""

import logging
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator.errors import DiProberError, InputError
from estimator.files.times import format_time
from prober.local import chutney_waiting
from prober.local.chutney_feeding import feed_authorities, with_bandwidth_file
from prober.settings.chutney import read_chutney
from prober.tor.private_only import refuse_public_torrc
from tests.support.samples import FIXTURES, consensus_text, fingerprint

START = 1767225600


@pytest.mark.parametrize(("layout", "middle"), [("templates", "/chutney/net/nodes/004m/control"), ("package", "8004")])
def test_both_layouts_are_read(layout, middle):
    network = read_chutney(FIXTURES / f"chutney-{layout}")
    relays, config = [node for node in network.nodes if node.is_relay], network.config()
    assert [node.nickname for node in relays] == ["test000a", "test001a", "test002a", "test003r", "slowMiddle"]
    assert [node.fingerprint for node in relays] == [digit * 40 for digit in "12345"]
    assert [node.votes for node in relays] == [True, True, True, False, False]
    assert config.scanner.relay_controls[3:] == ("/chutney/net/nodes/003r/control", middle)
    assert [line.split()[0] for line in config.tor.lines] == ["TestingTorNetwork", *["DirAuthority"] * 3]
    assert config.paths.home == network.folder / "diprober"
    refuse_public_torrc(config.tor.lines)


@pytest.mark.parametrize(
    ("lines", "control"),
    [
        ('ControlSocket "/a b/#1" GroupWritable', "/a b/#1"),
        ("ControlSocket /a/control GroupWritable", "/a/control"),
        ("controlport\tunix:/a/control", "/a/control"),
        ("ControlPort 8000 # 9000\r", "8000"),
        ("ControlPort auto\nControlPort 10.0.0.1:8000", ""),
    ],
)
def test_a_control_port_is_found_in_any_form_and_on_loopback_only(tmp_path, lines, control):
    (tmp_path / "000r").mkdir()
    (tmp_path / "000r" / "torrc").write_text(lines)
    assert read_chutney(tmp_path).nodes[0].control == control


def test_a_folder_without_a_network_is_refused(tmp_path):
    with pytest.raises(InputError, match="net/nodes"):
        read_chutney(tmp_path)
    (tmp_path / "000a").mkdir()
    (tmp_path / "000a" / "torrc").write_text("ORPort 5000\n# DirAuthority no\n")
    with pytest.raises(InputError, match="names a DirAuthority"):
        read_chutney(tmp_path).config()


@pytest.fixture
def nodes(tmp_path):
    folder = shutil.copytree(FIXTURES / "chutney-package" / "nodes", tmp_path / "nodes")
    for number, file in enumerate(sorted(folder.glob("*/fingerprint")), 1):
        file.write_text(f"name {fingerprint(number)}\n")
    return folder


@pytest.fixture
def waiting(nodes, monkeypatch, caplog):
    """Returns how many seconds of a mock clock the wait takes. `fetches` holds (second, folder, relays listed)."""

    def wait(fetches, stopped=(), age=0):
        clock = [0]

        def sleep(seconds):
            clock[0] += seconds
            for _, name, count in (fetch for fetch in fetches if fetch[0] == clock[0]):
                text, later = consensus_text([("", 0)] * count, START + clock[0]), START + clock[0] + 180
                text = re.sub("fresh-until .*", f"fresh-until {format_time(later)}", text)
                (nodes / name / "cached-consensus").write_text(text)

        fake = SimpleNamespace(sleep=sleep, monotonic=lambda: clock[0], time=lambda: START + clock[0])
        monkeypatch.setattr(chutney_waiting, "time", fake)
        monkeypatch.setattr(
            chutney_waiting, "_uptime", lambda node, _: None if node.folder.name in stopped else age + clock[0]
        )
        sleep(0)
        with caplog.at_level(logging.INFO):
            chutney_waiting.await_relays(read_chutney(nodes))
        return clock[0]

    return wait


def test_the_wait_ends_when_all_are_listed_and_the_exits_know_it(waiting, caplog):
    assert waiting([(20, "000a", 3), (30, "003r", 3), (180, "001a", 5), (200, "003r", 5)]) == 200
    assert list(dict.fromkeys(message.partition(" The next")[0] for message in caplog.messages)) == [
        "Waiting for the authorities' first consensus.",
        "Waiting for test003r, slowMiddle to reach the consensus.",
        "Waiting for the exits to fetch that consensus. Still without it: test003r.",
    ]
    assert caplog.messages[0].endswith("vote is in 20 s.") and caplog.messages[2].endswith("vote is in 99 s.")


@pytest.mark.parametrize(
    ("options", "seconds", "cause"),
    [({}, 480, "still lacks them"), ({"age": 3600}, 0, "still lacks them"), ({"stopped": ["004m"]}, 16, "not running")],
)
def test_a_relay_that_does_not_come_is_named_and_left_out(waiting, caplog, options, seconds, cause):
    assert waiting([(0, "000a", 4), (0, "003r", 4)], **options) == seconds
    assert caplog.records[-1].levelname == "WARNING" and f"{cause}: slowMiddle." in caplog.messages[-1]


def test_a_relay_that_cannot_pass_its_self_test_is_spared_it_once_and_awaited(waiting, monkeypatch, caplog):
    spared = []
    monkeypatch.setattr(chutney_waiting, "_waives_its_self_test", lambda node: not spared.append(node.nickname))
    assert waiting([(0, "000a", 4), (180, "000a", 5), (181, "003r", 5)], age=3600) == 181
    assert spared == ["slowMiddle"] and "AssumeReachable is set" in caplog.text and "Left out" not in caplog.text


def test_a_network_without_authorities_or_a_consensus_is_an_error(waiting, nodes):
    with pytest.raises(InputError, match=r"No authority .* is running"):
        waiting([(0, "000a", 5)], stopped=["000a", "001a", "002a"])
    (nodes / "000a" / "cached-consensus").write_text(consensus_text([("", 0)] * 5, START - 86400))
    with pytest.raises(DiProberError, match="have no consensus"):
        waiting([])


LINES = st.sampled_from([b"Nickname \xe9", b"V3BandwidthsFile /other", b" v3bandwidthsfile /x", b"# a", b""])


@given(st.lists(LINES, max_size=5), st.text('a "#\n\\é', min_size=1))
def test_a_torrc_names_our_file_once_and_loses_no_line(lines, name):
    once = with_bandwidth_file(b"\n".join(lines), Path("/", name))
    assert with_bandwidth_file(once, Path("/", name)) == once
    assert sum(line.lower().lstrip().startswith(b"v3band") for line in once.split(b"\n")) == 1
    assert all(line in once for line in lines)


def test_authorities_that_do_not_answer_get_the_line_and_a_warning(nodes, caplog):
    feed_authorities(read_chutney(nodes), nodes / "ours.v3bw")
    named = [node.values("V3BandwidthsFile") for node in read_chutney(nodes).nodes]
    assert named == [[f'"{nodes}/ours.v3bw"']] * 3 + [[]] * 4
    assert caplog.text.count("once chutney restarts it") == 3 and "needs three" in caplog.text
