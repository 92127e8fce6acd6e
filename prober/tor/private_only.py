"""Keeps the scanner off the public Tor network unless the configuration asks for it."""

from collections.abc import Iterable

from estimator.dirspec.consensus import Consensus
from estimator.errors import InputError
from prober.settings.secrets import public_tor_line

# The public authorities' v3 identities and addresses, present and past.
_PUBLIC_AUTHORITIES = {
    "0232AF901C31A04EE9848595AF9BB7620D4C5B2E": "193.23.244.244",
    "14C131DFC5C6F93646BE72FA1401C02A8DF2E8B4": "86.59.21.38",
    "23D15D965BC35114467363C165C4F724B64B4F66": "199.58.81.140",
    "27102BC123E7AF1D4741AE047E160C91ADC76B21": "204.13.164.118",
    "2F3DF9CA0E5D36F2685A2DA67184EB8DCB8CBA8C": "217.196.147.77",
    "49015F787433103580E3B66A1707A00E60F2D15B": "171.25.193.9",
    "70849B868D606BAECFB6128C5E3D782029AA394F": "216.218.219.41",
    "D586D18309DED4CD6D57C18FDB97EFA96D330566": "128.31.0.34",
    "E8A9C45EDE6D711294FADF8E7951F4DE6CA56B58": "45.66.33.45",
    "ED03BB616EB2F60BEC80151114BB25CEF515B226": "131.188.40.189",
    "EFCBE720AB3A82B99F9E953CD5BF50F7EEFC7B97": "154.35.175.225",
    "F533C81CEF0BC0267857C99B2F471ADF249FA232": "128.31.0.39",
}
_PUBLIC_ADDRESSES = {*_PUBLIC_AUTHORITIES.values(), "45.66.35.11"}  # dizum has moved.
_CURE = (
    "For a private network, list its DirAuthority lines among the tor options; "
    "to scan the public one, set public_network = true under [scanner] (in an sbws.ini, under [diprober])."
)


def refuse_public_torrc(lines: Iterable[str]) -> None:
    """Without authorities of its own, tor joins the public network as it starts."""
    private = False
    for line in lines:
        words = line.partition("#")[0].upper().split()
        option = words[0].lstrip("+") if words else ""
        named = {part for word in words[1:] for part in word.strip('"').replace("=", ":").split(":")}
        if named & {*_PUBLIC_AUTHORITIES, *_PUBLIC_ADDRESSES}:
            raise InputError(f"The tor options name an authority of the public Tor network. {_CURE}")
        if option in ("DIRAUTHORITY", "ALTERNATEDIRAUTHORITY", "DIRSERVER") and len(words) > 1:
            private = True
        elif (
            option.startswith(("/", "%")) or option in ("DIRAUTHORITY", "ALTERNATEDIRAUTHORITY") or line.endswith("\\")
        ):
            raise InputError(
                f"The tor option {public_tor_line(line)!r} could bring back the public Tor network's authorities. "
                "Remove it."
            )
    if not private:
        raise InputError(f"This configuration would scan the public Tor network. {_CURE}")


def refuse_public_consensus(consensus: Consensus) -> None:
    if _PUBLIC_AUTHORITIES.keys() & set(consensus.authorities):
        raise InputError(f"tor has a consensus of the public Tor network. {_CURE}")
