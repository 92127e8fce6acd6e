"""Our packages have common names, and Python prefers a user's own sim.py or estimator.py to them."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("estimator", "prober", "sim")


def check_packages() -> None:
    """Raises ImportError, which names the file that hides one."""
    for name in _PACKAGES:
        spec = find_spec(name)
        places = [*(spec.submodule_search_locations or [spec.origin or name])] if spec else []
        if places and Path(places[0]).resolve() != Path(__file__).resolve().parents[1] / name:
            raise ImportError(
                f"{places[0]} hides DiProber's package {name!r}. Rename it, or run Python from another folder.",
                name=name,
            )
