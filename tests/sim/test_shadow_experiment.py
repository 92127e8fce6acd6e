"""`diprober shadow` on a small folder that is laid out as tornettools' are. It needs neither Shadow nor tornettools."""

import os
import shutil
import sys

import pytest
import requests
from ruamel.yaml import YAML

from benchmarks.pages import ROOT
from estimator.inputs.capacities_table import read_truth
from estimator.v3bw.publishing import StaleDataError, publish
from prober.http.destination_server import DestinationServer, serving
from prober.settings.config_file import read_config
from prober.settings.resolving import settings_of
from sim.shadow.experiment import FRAMING
from sim.testnet.plan import BUCKET_YIELD
from tests.support.samples import fingerprint

CONFIG = """\
# My experiment.
general:
  bootstrap_end_time: 300
  stop_time: 1h  # Long enough.
  template_directory: shadow.data.template
x-relay: &relay
  network_node_id: 1
  processes:
  - path: ~/.local/bin/tor
    args: --defaults-torrc torrc-defaults -f torrc
hosts:
  authority:
    <<: *relay
    network_node_id: 7
    bandwidth_down: 1 Gbit
    bandwidth_up: 1 Gbit
  wide:
    <<: *relay
    ip_addr: 100.1.0.1
    bandwidth_down: 80000 kilobit
    bandwidth_up: 40 Mbits
  limited:
    <<: *relay
    bandwidth_down: 80 Mbit
    bandwidth_up: 80 Mbit
  client:
    <<: *relay
"""
AUTHORITY = f"authority orport=9001 100.0.0.1:8080 {fingerprint(1)}"
WIDE, LIMITED = fingerprint(2), fingerprint(3)
SHARED = "%include ../../../conf/tor.common.torrc\n"
FIRST_WEIGHTS = f"946684801\nnode_id=${WIDE}\tbw=5\nnode_id=${LIMITED}\tbw=1\n"


@pytest.fixture
def tornet(tmp_path):
    folder = tmp_path / "my [tornet]"
    files = {
        "authority/fingerprint": f"authority {fingerprint(1)}\n",
        "authority/torrc-defaults": f"{SHARED}V3AuthoritativeDirectory 1\nV3BandwidthsFile ../bwauthority/v3bw\n",
        "wide/fingerprint": f"wide {WIDE}\n",
        "wide/torrc-defaults": f"{SHARED}BandwidthRate 1073741824\n",
        "limited/fingerprint": f"limited {LIMITED}\n",
        "limited/torrc-defaults": f"{SHARED}BandwidthRate 2000000\n",
        "client/torrc-defaults": SHARED,
        "bwauthority/v3bw.init.consensus": FIRST_WEIGHTS,
        **{f"{host}/torrc": "# Nothing yet.\n" for host in ("authority", "wide", "limited", "client")},
        "../../conf/tor.common.torrc": f"DirServer {AUTHORITY}\nTestingTorNetwork 1\n",
        "../../shadow.config.yaml": CONFIG,
    }
    for name, text in files.items():
        (path := (hosts_of(folder) / name).resolve()).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    (hosts_of(folder) / "bwauthority/v3bw").symlink_to("v3bw.init.consensus")
    return folder


def hosts_of(tornet):
    return tornet / "shadow.data.template" / "hosts"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def settings_in(tornet):
    return read_config(hosts_of(tornet) / "diprober" / "diprober.toml")


def shadow_hosts(tornet):
    return YAML(typ="safe").load(tornet / "shadow.config.yaml")["hosts"]


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_truth_is_the_slowest_of_a_relays_links_and_limits(cli, tornet):
    cli("shadow", tornet)
    assert read_truth(tornet / "truth.csv") == {WIDE: round(FRAMING * 5e6), LIMITED: round(BUCKET_YIELD * 2e6)}


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("BandwidthRate 3 MBytes", 3 * 2**20),
        ("relaybandwidthrate 800 KBits  # Slow.", 102400),
        ("BandwidthRate 1.5MB\r", 1.5 * 2**20),
        ("RelayBandwidthRate 0", 2e6),
    ],
)
def test_a_limit_in_the_hosts_own_torrc_counts(cli, tornet, line, rate):
    (hosts_of(tornet) / "limited/torrc").write_text(f"{line}\n")
    cli("shadow", tornet)
    assert read_truth(tornet / "truth.csv")[LIMITED] == round(BUCKET_YIELD * rate)


def test_the_scanner_runs_beside_the_authority_with_the_experiments_tor(cli, tornet):
    cli("shadow", tornet)
    hosts = shadow_hosts(tornet)
    (process,) = hosts["diprober"]["processes"]
    assert (process["path"], process["start_time"]) == (sys.executable, 600)
    assert process["environment"]["DIPROBER_TOR"] == os.path.expanduser("~/.local/bin/tor")
    assert hosts["diprober"]["network_node_id"] == 7
    assert len({hosts[name]["ip_addr"] for name in ("wide", "diprober", "diprober-destination")}) == 3


def test_it_measures_as_in_public_but_only_this_network(cli, tornet):
    cli("shadow", tornet)
    config = settings_in(tornet)
    assert f"DirAuthority {AUTHORITY}" in config.tor.lines and not config.scanner.public_network
    settings = settings_of(config)
    assert not settings.two_hops and settings.covert_share and settings.short_share
    assert config.destinations[0].is_https


def test_the_scanner_trusts_the_destinations_certificate(cli, tornet):
    edit(
        tornet / "shadow.config.yaml",
        "hosts:\n",
        "hosts:\n  diprober-destination: {ip_addr: 127.0.0.1, processes: [{args: -m diprober serve}]}\n",
    )
    cli("shadow", tornet)
    with serving(server := DestinationServer(certificate=hosts_of(tornet) / "diprober-destination/server.pem")):
        trusted = settings_in(tornet).destinations[0].verify
        answer = requests.get(server.url, headers={"Range": "bytes=0-9"}, verify=trusted, proxies={"https": ""})
    assert server.url.startswith("https:") and len(answer.content) == 10


def test_the_authorities_keep_their_weights_until_the_first_pass_is_over(cli, tornet):
    cli("shadow", tornet)
    config, now = settings_in(tornet), 946685800
    header = f"{now}\nversion=1.4.0\nsoftware=diprober\n"
    lines = f"=====\nbw=9 node_id=${WIDE}\n"
    with pytest.raises(StaleDataError):
        publish(f"{header}health=first-pass\n{lines}", config.paths.bandwidth_folder, now, config.publish.file_name)
    publish(f"{header}{lines}", config.paths.bandwidth_folder, now, config.publish.file_name)
    assert (hosts_of(tornet) / "bwauthority/v3bw").read_text().endswith(lines)


def test_an_observing_scanner_writes_only_to_its_own_folder(cli, tornet):
    cli("shadow", tornet)
    assert "only observes" in cli("shadow", tornet, "--observe").stdout
    assert settings_in(tornet).paths.bandwidth_folder.resolve().is_relative_to(hosts_of(tornet) / "diprober")


def test_a_second_run_changes_nothing(cli, tornet):
    cli("shadow", tornet)
    first = contents(tornet)
    cli("shadow", tornet)
    assert contents(tornet) == first


def test_the_users_files_and_comments_stay(cli, tornet):
    before = contents(tornet)
    cli("shadow", tornet)
    assert [path.name for path, data in before.items() if path.read_bytes() != data] == ["shadow.config.yaml"]
    assert (tornet / "shadow.config.yaml").read_text().startswith(CONFIG)


def test_the_users_changes_to_the_scanner_outlast_a_second_run(cli, tornet):
    cli("shadow", tornet, "--start=15min", "--stop=30min", "--method=plain")
    edit(tornet / "shadow.config.yaml", "10 Gbit", "1 Gbit")
    edit(hosts_of(tornet) / "diprober/diprober.toml", "two_hops = false", "two_hops = true  # Faster.\nslots = 9")
    edited = contents(tornet)
    assert "from 900 s to 1800 s" in cli("shadow", tornet).stdout
    assert contents(tornet) == edited


def test_a_plugin_is_found_from_the_scanners_folder(cli, tornet, tmp_path):
    shutil.copy(ROOT / "examples/kalman.py", tmp_path / "mine.py")
    cli("shadow", tornet, "--method=mine.py:Kalman")
    assert settings_in(tornet).estimator.method == f"{tmp_path / 'mine.py'}:Kalman"


@pytest.mark.parametrize(
    ("file", "old", "new", "cause"),
    [
        ("../../shadow.config.yaml", "hosts:", "hosts: [", "not valid YAML"),
        ("../../shadow.config.yaml", "general:", "other:", "no section 'general'"),
        ("../../shadow.config.yaml", "shadow.data.template", "elsewhere", "elsewhere/hosts is missing"),
        ("../../shadow.config.yaml", "40 Mbits", "fast", "wide's bandwidth_up is 'fast'"),
        ("../../shadow.config.yaml", "stop_time: 1h", "stop_time: 9 min", "Give an earlier --start"),
        ("../../shadow.config.yaml", "  client:", "  diprober:", "a host diprober of your own"),
        ("authority/torrc-defaults", "V3AuthoritativeDirectory 1", "", "no Tor directory authorities"),
        ("authority/torrc-defaults", "../bwauthority/v3bw", "/etc/passwd", "give --observe"),
        ("limited/torrc", "# Nothing yet.", "%include torrc", "includes itself"),
        ("limited/torrc", "# Nothing yet.", "%include gone", "gone"),
        ("../../shadow.config.yaml", "    bandwidth_up: 40 Mbits\n", "", "wide has no bandwidth_up"),
        ("../../shadow.config.yaml", "stop_time: 1h", "stop_time: 3600 ms", "stop at 3.6 s"),
        ("../../shadow.config.yaml", "--defaults-torrc torrc-defaults ", "", "runs no tor"),
        ("wide/fingerprint", WIDE, "xyz", "not a fingerprint"),
    ],
)
def test_a_faulty_folder_is_explained_and_left_as_it_is(cli, tornet, file, old, new, cause):
    edit(hosts_of(tornet) / file, old, new)
    before = contents(tornet)
    assert cause in cli("shadow", tornet, status=2).stderr
    assert contents(tornet) == before


def test_another_folder_is_no_experiment(cli, tmp_path):
    assert "tornettools generate" in cli("shadow", tmp_path, status=2).stderr


def test_a_limit_on_tors_command_line_counts(cli, tornet):
    edit(tornet / "shadow.config.yaml", "-f torrc", "-f torrc --quiet BandwidthRate '100 KB'")
    cli("shadow", tornet)
    assert set(read_truth(tornet / "truth.csv").values()) == {round(BUCKET_YIELD * 102400)}


def test_a_destination_that_was_moved_is_not_left_with_its_old_certificate(cli, tornet):
    cli("shadow", tornet)
    edit(tornet / "shadow.config.yaml", shadow_hosts(tornet)["diprober-destination"]["ip_addr"], "100.9.9.9")
    assert "100.9.9.9" in cli("shadow", tornet, status=2).stderr


def test_shadow_expects_the_scanner_to_end_only_if_it_is_stopped(cli, tornet):
    cli("shadow", tornet, "--stop=30min")
    assert shadow_hosts(tornet)["diprober"]["processes"][0]["expected_final_state"] == {"exited": 0}
    edit(tornet / "shadow.config.yaml", "      shutdown_time: 1800\n", "")
    cli("shadow", tornet)
    assert shadow_hosts(tornet)["diprober"]["processes"][0]["expected_final_state"] == "running"
