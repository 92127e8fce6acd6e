"""Runs the real sbws inside Shadow, for two passes, on the scanner's host."""

import sys
from pathlib import Path

from benchmarks.pages import ROOT
from estimator.files.reading import BadRows
from estimator.v3bw.reader import read_bandwidth_file
from prober.settings.config_file import read_config
from sim.shadow.adding import SCANNER, SETTINGS
from sim.shadow.experiment import Experiment

# sbws multiplies by the observed bandwidth, which a relay would publish only after hours. So all publish it just before
# the authorities vote at 600 s. No probe may have raised it by then.
_RENEWAL = 540
_TOR_STARTING_SECONDS = 15
_RELAYS_CONTROL_PORT, _CONTROL_PORT = 9051, 9151
# Shadow has no Unix sockets with paths, which sbws's own tor would use. These are the options that it would get.
_TOR_OPTIONS = (
    f"ControlPort {_CONTROL_PORT}",
    "DataDirectory sbws-tor",
    "SocksPort auto",
    "UseEntryGuards 0",
    "UseMicrodescriptors 0",
    "LearnCircuitBuildTimeout 0",
    "FetchDirInfoEarly 1",
    "FetchDirInfoExtraEarly 1",
    "FetchUselessDescriptors 1",
)


def add_sbws(experiment: Experiment, packages: Path, start: int) -> None:
    """The experiment must have DiProber's hosts. `packages` is where Debian's sbws is unpacked."""
    folder = experiment.host_folder(SCANNER)
    config = read_config(folder / SETTINGS)
    destination = config.destinations[0]
    (folder / "sbws.torrc").write_text("\n".join([*config.tor.lines, *_TOR_OPTIONS, ""]))
    (folder / "sbws.ini").write_text(
        f"[paths]\nsbws_home = {experiment.results_folder(SCANNER).absolute() / 'sbws'}\n"
        "[scanner]\nnickname = benchmark\ncountry = ZZ\n"
        "[destinations]\nours = on\n"
        f"[destinations.ours]\nurl = {destination.url}\nverify = {destination.verify}\ncountry = ZZ\n"
        f"[tor]\nexternal_control_port = {_CONTROL_PORT}\n"
        "[logging]\nto_file = no\nlevel = debug\nto_stdout_level = debug\n"
    )
    library = experiment.folder.absolute() / "library"
    library.mkdir()
    for package in (packages / "usr/lib/python3/dist-packages").glob("sbws*"):
        (library / package.name).symlink_to(package)

    sbws = f"{sys.executable} {ROOT / 'benchmarks/real_tor/run_sbws.py'} -c sbws.ini"
    # On a test network it stops after each pass. Unlike DiProber it retries nothing within one, so it gets two.
    commands = f"{sbws} scanner && {sbws} scanner && {sbws} generate --torflow-bw-margin 1 --min-num 1 --secs-away 0"
    processes = experiment.hosts[SCANNER]["processes"]
    skipped = ",".join(authority.fingerprint for authority in experiment.authorities)
    environment = {**processes[0]["environment"], "PYTHONPATH": str(library), "SBWS_SKIP": skipped}
    tor = {"path": environment["DIPROBER_TOR"], "args": "--defaults-torrc /dev/null -f sbws.torrc"}
    processes.append(tor | {"start_time": start - _TOR_STARTING_SECONDS, "expected_final_state": "running"})
    processes.append({"path": "/bin/sh", "args": ["-c", commands], "environment": environment, "start_time": start})

    renew = f"exec 3<>/dev/tcp/127.0.0.1/{_RELAYS_CONTROL_PORT}; echo $'AUTHENTICATE\\nSETCONF ContactInfo=new' >&3"
    for relay in experiment.relays:
        renewal = {"path": "/bin/bash", "args": ["-c", f"{renew}; read <&3; read <&3"], "start_time": _RENEWAL}
        experiment.hosts[relay.name]["processes"].append(renewal)
    experiment.save()


def weights_of(experiment: Experiment) -> dict[str, float]:
    """In bytes/s. Its rule that 60% must be measured counts the authorities, so it is waived."""
    file = experiment.results_folder(SCANNER) / "sbws" / "v3bw" / "latest.v3bw"
    return read_bandwidth_file(file, BadRows(strict=True)).weights
