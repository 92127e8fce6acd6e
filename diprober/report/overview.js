// The sections about the whole network.
const rateAxis = (label) => ({ label, log: true, format: rate });
const timeAxis = (include) => ({ label: "Time (UTC)", time: true, include });
const errorsOf = (estimates) => everyone.map((i) => Math.abs(estimates[i] / truth[i] - 1)).filter(known);

function relayChart(id, x, y, pointOf, rest) {
  const series = ["guard", "middle", "exit"].map((name) => ({
    kind: "dots",
    name,
    colour: name,
    points: everyone.filter((i) => data.classes[i] === name).map((i) => [...pointOf(i), i]),
  }));
  chart(byId(id), { x, y, series, ofRelays: true, ...rest });
}

function showHeader() {
  const [start, end] = data.timeline.span.map(moment);
  byId("subtitle").textContent = `${data.method}, on measurements from ${start} to ${end} UTC`;
  const tiles = [
    [count(capacity.filter(known).length), "relays estimated"],
    [rate(sum(capacity.filter(known))), "total capacity"],
    [count(sum(data.pairs.counts)), "pairs"],
    [count(sum(data.timeline.failures)), "failed attempts"],
  ];
  if (data.estimates.low) tiles.push([`±${percent(median(everyone.map((i) => (high[i] - low[i]) / 2 / capacity[i]).filter(known)))}`, "median 95% interval"]);
  if (data.truth) tiles.push([percent(mean(errorsOf(capacity))), "mean error against the truth"]);
  byId("tiles").append(...tiles.map(([value, label]) => element("div", [element("b", value), label])));
}

function showWeights() {
  const weighed = [...overweight.keys()];
  const scale = sum(weighed.map((i) => capacity[i])) / sum(weighed.map((i) => weight[i]));
  const empty = "The input holds no consensus weights.";
  relayChart("weights", rateAxis("Consensus weight at the last pair"), rateAxis("Estimate"), (i) => [weight[i], capacity[i]], { guides: [(x) => scale * x], empty });
  weighed.sort((a, b) => overweight.get(b) - overweight.get(a));
  const lists = [["Over-weighted", weighed.filter((i) => overweight.get(i) > 1)], ["Under-weighted", weighed.filter((i) => overweight.get(i) < 1).reverse()]];
  for (const [title, relays] of weighed.length ? lists : []) {
    const rows = relays.slice(0, 10).map((i) => [nameOf(i), rate(capacity[i]), times(overweight.get(i))]);
    byId("misweighted").append(element("div", table([title, "Estimate", "Weight"], rows, (row) => chooseRelay(relays[row]))));
  }
  if (!weighed.length) byId("misweighted").append(element("p", empty));
}

function showTruthAndProbes() {
  byId("truth-section").hidden = !data.truth;
  const errorAxis = { label: "Error", format: (value) => signed(Number(value.toFixed(6))), include: [-0.01, 0.01] };
  relayChart("truth", rateAxis("True capacity"), errorAxis, (i) => [truth[i], capacity[i] / truth[i] - 1], { guides: [() => 0] });
  const latest = (i) => [pairs.m2[pairStarts[i + 1] - 1], pairs.m1[pairStarts[i + 1] - 1]];
  relayChart("probes", rateAxis("m2, with two probes"), rateAxis("m1, with one probe"), latest, { guides: [(x) => x, (x) => 2 * x] });
}

function showTimeline() {
  const { edges, coverage, failures, pairs: measured } = data.timeline;
  const x = timeAxis([edges[0], edges.at(-1)]);
  const covered = [[edges[0], 0], ...coverage.map((share, bin) => [edges[bin + 1], share])];
  const y = { label: "Relays measured so far", format: (value) => `${Math.round(100 * value)}%`, include: [0, 1] };
  chart(byId("coverage"), { x, y, height: 140, series: [{ kind: "line", colour: "accent", points: covered }] });
  const series = [
    { kind: "bars", name: "pairs", colour: "guard", points: measured.map((n, bin) => [edges[bin], n, 0, edges[bin + 1]]) },
    { kind: "bars", name: "failures", colour: "bad", points: measured.map((n, bin) => [edges[bin], n + failures[bin], n, edges[bin + 1]]) },
  ];
  chart(byId("attempts"), { x, y: { label: "Attempts", format: count, include: [0] }, height: 150, series });
  if (data.failures.causes.length) byId("causes").append(table(["Cause of failure", "At fault", "Count"], data.failures.causes));
}

function clientsAt(time) {
  const { load } = data;
  if (!load) return data.givenClients ?? NaN;
  return load.clients * (1 + load.daily_swing * Math.cos(2 * Math.PI * (time / 86400 - load.peak_hour / 24)));
}

function showLoad() {
  const { load, timeline } = data;
  if (!load) return byId("load-text").append("No load was inferred: this method was told it, or uses none.");
  const demand = load.demand_quartiles.map((value) => (value === null ? "all they can get" : rate(value))).join(", ");
  byId("load-text").append(
    `${data.loadInWords}. The quartiles of the client flows' demand: ${demand}. `,
    load.daily_swing > 0.02 ? `Their count peaks at ${load.peak_hour.toFixed(1)} h UTC.` : "",
  );
  const [start, end] = [timeline.edges[0], timeline.edges.at(-1)];
  const curve = Array.from({ length: 400 }, (_, i) => start + ((end - start) * i) / 399).map((time) => [time, clientsAt(time)]);
  const doubt = Math.exp(2 * Math.min(load.uncertainty, 1));
  const series = [
    { kind: "band", colour: "accent", points: curve.map(([time, clients]) => [time, clients / doubt, clients * doubt]) },
    { kind: "line", colour: "accent", points: curve },
  ];
  chart(byId("load"), { x: timeAxis(), y: { label: "Client flows", format: count, include: [0] }, height: 230, series });
}

function showFindings() {
  const suspects = Object.keys(data.suspicions).map(Number).sort((a, b) => capacity[b] - capacity[a]);
  byId("links-section").hidden = !data.links.length;
  byId("suspects-section").hidden = !suspects.length;
  const links = data.links.map((link) => [link.name, rate(link.capacity), link.relays.length, link.relays.map(nameOf).join(", ")]);
  if (links.length) byId("links").append(table(["Group", "Link", "Relays", "Names"], links, (row) => chooseRelay(data.links[row].relays[0])));
  const rows = suspects.map((i) => [nameOf(i), rate(capacity[i]), rate(weight[i])]);
  if (rows.length) byId("suspects").append(table(["Relay", "Estimate", "Weight"], rows, (row) => chooseRelay(suspects[row])));
}

function showMethods() {
  const apart = (ours, theirs) => [...shareRatios(ours, theirs).values()].map((ratio) => Math.abs(ratio - 1));
  const rows = methods.map((method) => [
    method.name,
    count(method.capacity.filter(known).length),
    rate(sum(method.capacity.filter(known))),
    percent(median(apart(method.capacity, capacity))),
    ...(data.truth ? [percent(mean(errorsOf(method.capacity))), percent(mean(apart(method.capacity, truth)))] : []),
  ]);
  const plot = (index) => {
    const other = methods[index];
    const empty = `${other.name} has none of these relays.`;
    relayChart("method-chart", rateAxis(data.method), rateAxis(other.name), (i) => [capacity[i], other.capacity[i]], { guides: [(x) => x], height: 250, empty });
  };
  byId("methods").append(table(["Click to plot", "Relays", "Total", "Median gap", ...(data.truth ? ["Error", "Share error"] : [])], rows, plot));
  plot(Math.max(data.methods.findIndex((method) => method.given), Math.min(1, methods.length - 1)));
}

showHeader();
showWeights();
showTruthAndProbes();
showTimeline();
showLoad();
showFindings();
showMethods();
