"""The built-in methods' names and defaults, importable without NumPy."""

from estimator.errors import InputError, quoted

METHODS = ("diprober-wh", "diprober-o")
DEFAULT_METHOD = "diprober-wh"
DEFAULT_TOLERANCE = 0.2


def check_method(name: str, known: tuple[str, ...] = METHODS) -> str:
    if (canonical := name.strip().lower().replace("_", "-")) not in known:
        raise InputError(f"{quoted(name)} is not a method here. Choose from {', '.join(known)}.")
    return canonical
