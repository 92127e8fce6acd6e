"""In any simulated scan, a relay's numbers add up to its vote, its reason follows from them, and all outputs agree."""

import base64
import csv
import json
import re
import tempfile
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diprober
from diprober.assessment import Assessment, Method
from diprober.report.data import Beside, page_data
from diprober.text.explaining import LINKS, SENTENCES, Explainer, relay_text
from diprober.text.layout import plain
from diprober.text.tables import estimates_csv, estimates_json, estimates_table
from estimator.files.values import parse_bytes
from estimator.v3bw.eligibility import FileOptions
from prober.service.health import Deployment

# The public network has rate limits, a slow link makes lower bounds, and a small budget leaves the pass unfinished.
WORLD = {"network": "public", "conditions": "internet", "scale": 0.012, "report_liars": 0.2, "shared_links": 0.4}
PASSES = {"whole": {"epochs": 3, "joint_share": 0.5}, "partial": {"days": 1, "budget": "8 GB/day"}}


@cache
def simulated(seed, link, passes):
    with tempfile.TemporaryDirectory() as log:
        diprober.simulate(log=log, seed=seed, scanner_link=link, **WORLD, **PASSES[passes])
        return diprober.load(log)


@st.composite
def assessments(draw):
    seed, link = draw(st.sampled_from([(1, "15MB/s"), (2, "125MB/s"), (3, "40MB/s")]))
    measurements = simulated(seed, link, draw(st.sampled_from([*PASSES])))
    options = FileOptions(scale_to_consensus=draw(st.booleans()), max_share=draw(st.sampled_from([None, 0.05])))
    method = Method(draw(st.sampled_from(["diprober-net", "plain"])))
    return Assessment(measurements, method, Deployment(options), now=measurements.pairs.time.max() + 60)


def for_any_assessment(test):
    return settings(max_examples=20)(given(assessments())(test))


def estimated_rows(found):
    return np.flatnonzero(np.isfinite(found.capacity)).tolist()


def rate_in(text):
    return parse_bytes(re.match(r"[\d.]+ \w?B/s", text)[0]) if text else 0.0


def test_the_worlds_have_every_kind_of_relay():
    whole, partial = (diprober.assess(simulated(3, "40MB/s", passes)) for passes in PASSES)
    assert {"shared-link", "rate-limit", "target", "link"} <= set(whole.limited_by)
    assert partial.health.coverage < 0.9


@for_any_assessment
def test_the_parts_add_up_to_the_estimate(found):
    parts = np.array([found.probes, found.clients, found.from_weight, found.link_cut])[:, estimated_rows(found)]
    assert (parts >= 0).all()
    assert [1, 1, 1, -1] @ parts == pytest.approx(found.capacity[estimated_rows(found)], rel=1e-6)


@for_any_assessment
def test_the_estimate_scaled_and_capped_is_the_vote_in_the_file(found):
    lines = re.findall(r"bw=(\d+) .*?node_id=\$(\w+)|node_id=\$(\w+) .*?\bbw=(\d+)", found.bandwidth_file())
    in_file = {one or other: 1000 * int(before or after) for before, one, other, after in lines}
    for row in estimated_rows(found):
        relay = found.fingerprints[row]
        scaled, cap = found.values.scale * found.capacity[row], found.values.caps[relay]
        assert found.vote[row] == in_file[relay]
        if cap == "share":
            assert found.vote[row] < scaled + 1000
        else:
            assert found.vote[row] == pytest.approx(found.rate_limit[row] if cap else scaled, abs=1000)


@for_any_assessment
def test_the_printed_chain_adds_up_within_its_rounding(found):
    explainer = Explainer(found)
    for row in estimated_rows(found):
        probes, clients, from_weight, cut, estimate = map(rate_in, explainer.chain(row)[:5])
        assert probes + clients + from_weight - cut == pytest.approx(estimate, abs=0.011 * (estimate + cut))


@for_any_assessment
def test_the_reasons_agree_with_the_numbers(found):
    explainer = Explainer(found)
    for row in estimated_rows(found):
        main, *others = (key for key, *_ in explainer.reasons(row))
        assert (main == "shared-link") == (found.link_cut[row] > 0)
        if main == "rate-limit":
            assert 0.5 < found.capacity[row] / found.rate_limit[row] <= 1.05
        if main != "shared-link":
            assert (main not in ("target", "rate-limit")) == found.is_bound[row]
        assert not {"raise", "high"} <= set(others)
        assert "high" not in others or found.weight_ratio[row] > 1
        assert "low" not in others or found.weight_ratio[row] < 1
        assert not re.search(r"\de-\d\d |0\.00 times", plain(relay_text(found, row)))


@for_any_assessment
def test_the_table_the_csv_the_json_and_the_page_agree(found):
    from_csv = {row["fingerprint"]: row for row in csv.DictReader(estimates_csv(found).splitlines())}
    from_json = {row["fingerprint"]: row for row in json.loads(estimates_json(found))["relays"]}
    from_table = dict(re.findall(r"([0-9A-F]{40}) +(?:\* )?([\d,.]+)", plain(estimates_table(found))))
    page = page_data(found, Beside([found.method.name]))
    on_page = np.frombuffer(base64.b64decode(page["estimates"]["capacity"]), "<f4")
    assert len(from_csv) == len(from_json) == len(from_table) == len(estimated_rows(found))
    for row in estimated_rows(found):
        relay, text = page["fingerprints"][row], " ".join(plain(relay_text(found, row)).split())
        in_table = 1000 * float(from_table[relay].replace(",", ""))
        shown = float(from_csv[relay]["capacity"]), from_json[relay]["capacity"], in_table, on_page[row]
        assert shown == pytest.approx([found.capacity[row]] * 4, abs=51)
        assert float(from_csv[relay]["vote"]) == from_json[relay]["vote"] == found.vote[row]
        assert (
            from_csv[relay]["limited_by"] == from_json[relay]["limited_by"] == [*SENTENCES][page["reasons"][row][0][0]]
        )
        for link, number in zip(LINKS, page["chains"]["rows"][row], strict=True):
            assert not page["chains"]["texts"][number] or f"{link} {page['chains']['texts'][number]}" in text
