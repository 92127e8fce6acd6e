"""Options that a method would take and then not use. Importable without NumPy."""

from collections.abc import Collection, Iterator

from estimator.methods.names import METHODS, PLAIN

_RATIO_METHODS = ("torflow-p", "sbws")
_USERS = {
    "tolerance": ("diprober-wh", "diprober-o"),
    **dict.fromkeys(("clients", "client_bandwidth", "traffic"), tuple(m for m in METHODS if m not in _RATIO_METHODS)),
}


def unused_options(methods: Collection[str], given: Collection[str]) -> Iterator[str]:
    """Of those `given`, which are named as in the Python API."""
    for option in given:
        users = set(_USERS[option]) & set(methods)
        # MLEFlow needs the count alone, and the rate or the traffic only to infer it.
        if option in ("client_bandwidth", "traffic") and "clients" in given:
            users -= {"mleflow-q", "mleflow-cf"}
        # plain needs the traffic alone, which the other two figures give only together.
        if option != "traffic" and not {"clients", "client_bandwidth"} <= set(given):
            users -= {PLAIN}
        if not users:
            yield option
