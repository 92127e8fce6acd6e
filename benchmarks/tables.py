"""Writes the manual's reference tables from the code: python -m benchmarks.tables

A setting's or a scenario key's meaning is the docstring below its field, and its unit is part of its type. In the API,
a function's docstring has a line `name: meaning` for each argument, and a meaning may end with a unit: "In bytes/s."
"""

import inspect
import re
from collections.abc import Callable, Iterator

import diprober
from benchmarks.pages import table, write_figures
from estimator.files.settings import field_docstrings, keys_of
from estimator.interface import InferredLoad
from prober.settings import config
from sim.flow.scenario import Scenario

_KEYS = {
    "scenario-keys": Scenario,
    "scanner-settings": config.ScannerConfig,
    "destination-settings": config.DestinationConfig,
    "estimator-settings": config.EstimatorConfig,
    "publish-settings": config.PublishConfig,
    "paths-settings": config.PathsConfig,
    "tor-settings": config.TorConfig,
}
_FUNCTIONS = "load estimate assess score measure simulate sweep"
# What is listed here keeps working in every later release. The types' other members are internal.
_MEMBERS = {
    diprober.Estimator: "update capacities has_scale needs_m1",
    diprober.Capacities: "capacity low high",
    diprober.Measurements: "pairs failures latest",
    diprober.Pairs: "fingerprints relay epoch time m1 first m2 shared lower_bound width flows p w weight observed "
    "advertised relayed marks joint epochs",
    diprober.Estimates: "fingerprints capacity low high is_bound inferred doubt load groups as_dict bounded grouped "
    "suspected",
    InferredLoad: "traffic source traffic_range contradicting_traffic clients client_bandwidth demand_quartiles "
    "daily_swing peak_hour noise uncertainty identified",
    diprober.Assessment: "fingerprints weight truth estimates health score bandwidth_file",
    diprober.Score: "error coverage misplaced relays missing",
    diprober.MeasuredRelay: "fingerprint nickname capacity low high lower_bound probes clients clients_source "
    "limited_by rate_limit outran_rate_limit pairs received failure",
    diprober.Outcome: "error share_error coverage misplaced first_misplaced unmeasured gain path_bandwidth "
    "client_percentiles overloaded by_epoch by_day last_pass final plot",
    diprober.Sweep: "summary plot",
    diprober.World: "epoch fingerprints classes weight estimate capacity is_listed claims favours_probes",
    diprober.Standing: "fingerprints waited age rate capacity doubt",
}


def tables() -> dict[str, str]:
    functions = [*(getattr(diprober, name) for name in _FUNCTIONS.split()), diprober.testing.check_estimator]
    found = {name: _keys(kind) for name, kind in _KEYS.items()}
    found |= {f"api-{function.__name__.replace('_', '-')}": _function(function) for function in functions}
    for kind, names in _MEMBERS.items():
        found[f"type-{kind.__name__.lower()}"] = table(["Name", "Unit", "Meaning"], _members(kind, names.split()))
    return found


def _keys(kind: type) -> str:
    rows = ([f"`{key.name}`", key.default, key.unit, key.meaning] for key in keys_of(kind))
    return table(["Key", "Default", "Unit", "Meaning"], rows)


def _function(function: Callable[..., object]) -> str:
    summary, _, arguments = str(inspect.getdoc(function)).partition("\n\n")
    meanings = dict(line.split(": ", 1) for line in arguments.replace("\n    ", " ").splitlines())
    rows = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = "*" * (parameter.kind is parameter.VAR_POSITIONAL) + "**" * (parameter.kind is parameter.VAR_KEYWORD)
        default = "" if parameter.default is parameter.empty else f"`{parameter.default!r}`"
        rows.append([f"`{stars}{name}`", default, *_unit_and_meaning(meanings[name])])
    return f"\n{summary}\n{table(['Argument', 'Default', 'Unit', 'Meaning'], rows)}"


def _members(kind: type, names: list[str]) -> Iterator[list[str]]:
    fields = field_docstrings(kind)
    for name in names:
        if name in fields:
            yield [f"`{name}`", *_unit_and_meaning(fields[name])]
            continue
        member = vars(kind)[name]
        arguments = list(inspect.signature(member).parameters)[1:] if inspect.isfunction(member) else None
        shown = name if arguments is None else f"{name}({', '.join(arguments)})"
        yield [f"`{shown}`", *_unit_and_meaning(" ".join(member.__doc__.split()))]


def _unit_and_meaning(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.*\.) In ([\w/ ]+)\.", text)
    return (found[2], found[1]) if found else ("", text)


if __name__ == "__main__":
    write_figures(tables())
