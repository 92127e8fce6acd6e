"""Stands in for tor on the control connection. It serves the consensus in MOCK_CONSENSUS, and opens no socket.

Circuits are launched and never built, or refused if MOCK_UNKNOWN names a relay on them. MOCK_VERSION is its version.
"""

import itertools
import os
import shlex
import socket
import sys
from pathlib import Path


def install(folder: Path, script: str = __file__) -> Path:
    """Write a program that runs this mock, or another `script`, for DIPROBER_TOR to name."""
    program = folder / "mock-tor"
    program.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, script])} "$@"\n')
    program.chmod(0o755)
    return program


def _descriptor(fingerprint: str) -> str:
    """As long as real ones are: one relay in four is an exit with a long policy and a large family."""
    lines = [f"bandwidth 1073741824 1073741824 {int(fingerprint[:6], 16)}", f"master-key-ed25519 {fingerprint}abc"]
    if int(fingerprint[-1], 16) < 4:
        lines += ["family " + " ".join(f"${fingerprint[:2]}{member:038X}" for member in range(50))]
        lines += [f"reject 127.{int(fingerprint[:2], 16)}.{int(fingerprint[2:4], 16)}.9:*"]
        lines += [f"accept *:{port}" for port in range(20, 100)] + ["accept *:443"]
    return "\n".join([*lines, "reject *:*"])


def _info(key: str, consensus: str) -> str:
    if key == "dir/status-vote/current/consensus" or key.startswith("desc/id/"):
        text = _descriptor(key[-40:]) if key.startswith("desc") else consensus
        return f"250+{key}=\n{text.strip()}\n.\n250 OK"
    answers = {"version": os.environ.get("MOCK_VERSION", "0.4.9.11"), "net/listeners/socks": '"127.0.0.1:9"'}
    return f"250-{key}={answers[key]}\n250 OK" if key in answers else "552 Unrecognized key"


def main() -> None:
    consensus, numbers = Path(os.environ["MOCK_CONSENSUS"]).read_text(), itertools.count(1)
    with socket.socket(fileno=int(sys.argv[-1])) as control, control.makefile("r") as commands:
        for line in commands:
            verb, _, rest = line.strip().partition(" ")
            reply = "250 OK"
            if verb == "PROTOCOLINFO":
                reply = '250-PROTOCOLINFO 1\n250-AUTH METHODS=NULL\n250-VERSION Tor="0.4.9.11"\n250 OK'
            elif verb == "GETINFO":
                reply = _info(rest, consensus)
            elif verb == "GETCONF":
                reply = f"250 {rest}"
            elif verb == "EXTENDCIRCUIT":
                unknown = os.environ.get("MOCK_UNKNOWN", "nobody")
                reply = f'552 No such router "${unknown}"' if unknown in rest else f"250 EXTENDED {next(numbers)}"
            elif verb.startswith("+"):
                while next(commands).strip() != ".":
                    pass
            if verb.endswith("CIRCUIT"):
                print(verb, flush=True)
            control.sendall((reply + "\n").replace("\n", "\r\n").encode())


if __name__ == "__main__":
    main()
