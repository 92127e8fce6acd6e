"""`scan --check` shows the settings in force, and no output shows a secret."""

import json

import pytest

PUBLIC = '[scanner]\npublic_network = true\n[[destinations]]\nurl = "{url}"\n[tor]\nlines = {lines}\n'


def checked(cli, tmp_path, text, name="c.toml", status=0):
    (tmp_path / name).write_text(text)
    return cli("scan", "--config", name, "--check", status=status)


def test_defaults_are_shown_as_they_will_be_applied(cli, tmp_path):
    shown = json.loads(checked(cli, tmp_path, PUBLIC.format(url="https://files.example.org/f", lines=[])).stdout)
    scanner = {key: shown["scanner"][key] for key in ("budget", "two_hops", "covert_share", "short_visits")}
    assert scanner == {"budget": "100 GB/day", "two_hops": False, "covert_share": 0.25, "short_visits": True}
    assert (shown["publish"]["scale_to_consensus"], shown["publish"]["max_share"]) == (True, 0.05)
    assert shown["scanner"]["max_width"] > 1 and shown["paths"]["log"].endswith("log")


@pytest.mark.parametrize(
    ("url", "lines", "status"),
    [
        ("https://scan:S3CRET@files.example.org/f?token=S3CRET", ["HTTPSProxyAuthenticator me:S3CRET"], 0),
        ("https://scan:123/S3CRET@files.example.org/f", ["HashedControlPassword 16:S3CRET"], 0),
        ("https://scan:S3CRET/x@files.example.org/f", [], 2),
        ("scan:S3CRET@files.example.org/f", [], 2),
        ("https://files.example.org/f", ["Socks5ProxyPassword S3CRET\nLog notice"], 2),
    ],
)
def test_no_secret_of_a_configuration_is_shown(cli, tmp_path, url, lines, status):
    said = checked(cli, tmp_path, PUBLIC.format(url=url, lines=json.dumps(lines)), status=status)
    assert "S3CRET" not in said.stdout + said.stderr


@pytest.mark.parametrize("line", ["url = https://scan:$S3CRET@files.example.org/f", "https//scan S3CRET"])
def test_no_secret_of_a_faulty_sbws_ini_is_shown(cli, tmp_path, line):
    said = checked(cli, tmp_path, f"[destinations]\nmain = on\n[destinations.main]\n{line}\n", "sbws.ini", 2)
    assert "S3CRET" not in said.stderr


@pytest.mark.slow
def test_no_secret_reaches_the_log_or_the_report(scan, cli):
    scan.server.url = scan.server.url.replace("//", "//scan:S3CRET@") + "?token=S3CRET"
    with scan.running():
        scan.until(lambda: scan.records("pair"))
        scan.server.refusal = 403
        scan.until(lambda: scan.records("failure"))
    cli("report", "--config", scan.config)
    written = [scan.folder / "report.html", scan.folder / "said", *scan.log.glob("*.jsonl")]
    assert not any("S3CRET" in path.read_text() for path in written)
