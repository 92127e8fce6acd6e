"""The built-in methods' names and defaults, importable without NumPy."""

from estimator.errors import InputError, quoted

SELF_CALIBRATING = "diprober-net"
PLAIN = "plain"
# Experiments tell the paper's methods the true load, and these never.
UNTOLD_METHODS = (SELF_CALIBRATING, PLAIN)
ACTUAL = "actual"
METHODS = (SELF_CALIBRATING, PLAIN, "diprober-wh", "diprober-o", "mleflow-q", "mleflow-cf", "torflow-p", "sbws")
SIMULATED_METHODS = (*METHODS, ACTUAL)
DEFAULT_METHOD = SELF_CALIBRATING
DEFAULT_TOLERANCE = 0.2
SINGLE_CIRCUIT_METHODS = tuple(name for name in METHODS if name not in UNTOLD_METHODS)
"""The paper defines these on probes of one circuit, so a scan for them takes such pairs."""


def is_plugin(name: str) -> bool:
    """Whether it names something of the user's own, as `module:Class` does."""
    return ":" in name


def check_method(name: str, known: tuple[str, ...] = METHODS) -> str:
    """Returns the name as we spell it. A plug-in is checked only when it is loaded."""
    if is_plugin(name):
        return name.strip()
    if (canonical := name.strip().lower().replace("_", "-")) not in known:
        if canonical == ACTUAL:
            raise InputError(
                "`actual` is the truth, which only a simulation has. For a log, use `estimate --truth FILE`."
            )
        raise InputError(f"{quoted(name)} is not a method here. Choose from {', '.join(known)}, or give file.py:Class.")
    return canonical
