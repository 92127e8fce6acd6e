// The sections about the whole network.
const rateAxis = (label) => ({ label, log: true, format: rate });
const timeAxis = (include) => ({ label: "Time (UTC)", time: true, include });
const ratioAxis = (label, include) => ({ label, log: true, format: times, include, trims: true });
const MANY = 300;

function relayChart(id, x, y, pointOf, rest) {
  const series = ["guard", "middle", "exit"].map((name) => ({
    kind: "dots",
    name,
    colour: name,
    points: everyone.filter((i) => data.classes[i] === name).map((i) => [...pointOf(i), i]),
  }));
  chart(byId(id), { x, y, ofRelays: true, ...rest, series: [...(rest.intervals ?? []), ...series] });
}

function showOpening() {
  const [start, end] = data.timeline.span.map(moment);
  const { summary } = data;
  byId("subtitle").textContent = `${data.method}, on ${count(sum(data.pairs.counts))} pairs from ${start} to ${end} UTC`;
  const tiles = [
    [percent(summary.measured), "of the weight measured"],
    [percent(summary.bounded), "only bounded from below"],
    [percent(summary.misplaced), `of ${summary.whoseTraffic} would move under these estimates`],
    [rate(sum(capacity.filter(known))), `on ${count(capacity.filter(known).length)} relays`],
  ];
  if (data.estimates.low) tiles.push([`±${percent(median(everyone.map((i) => (high[i] - low[i]) / 2 / capacity[i]).filter(known)))}`, "median 95% interval"]);
  if (data.truth) tiles.push([percent(data.score.error), `mean error against the truth${data.score.missing ? `; ${count(data.score.missing)} relays have no estimate, and count at their weight` : ""}`]);
  byId("tiles").append(...tiles.map(([value, label]) => element("div", [element("b", value), label])));
  byId("load-source").textContent = summary.load;
  byId("verdict").classList.toggle("unsound", summary.problems.length > 0);
  const sound = summary.notes.length ? "OK: authorities could vote on these estimates" : "OK: nothing needs attention";
  byId("verdict").firstChild.textContent = summary.problems.length ? "This scan has a problem" : sound;
  byId("as-of").textContent = `As of ${moment(summary.time).slice(0, 16)} UTC.`;
  byId("problems").append(...summary.problems.map((problem) => element("li", `${problem.replace(/^[a-z]/, (letter) => letter.toUpperCase())}.`)));
  byId("notes").append(...summary.notes.map((note) => element("li", note)));
}

// A relay that only the others have is given by its fingerprint, and has no section to open.
function showComparison() {
  for (const [number, { title, text, headings, rows, relays, count: all }] of data.comparison.entries()) {
    const isOurs = relays.map(Number.isInteger);
    const name = (row, n) => (isOurs[n] ? nameOf(relays[n]) : `${row[0]} ${relays[n].slice(0, 8)}`);
    const cells = relays.length ? rows.map((row, n) => [name(row, n), ...row.slice(1)]) : rows;
    const open = isOurs.includes(true) ? (n) => isOurs[n] && chooseRelay(relays[n]) : undefined;
    const list = rows.length ? element("div", table(headings, cells, open), { className: "scrolls" }) : "";
    // The first list is that of the disagreements, and the table of all relays has the rest of it.
    const more = all > rows.length ? element("div", element("span", `These are ${count(rows.length)} of ${count(all)}.`), { className: "controls" }) : "";
    if (more && number === 0) more.append(element("button", "Sort all relays by disagreement", { id: "all-disagreements", onclick: () => sortBy("Disagreement") }));
    byId("comparison").append(element("section", [element("h2", title), element("p", text), list, more], { className: headings.length > 5 ? "wide" : "" }));
  }
}

function showWeights() {
  const empty = "The input holds no consensus weights.";
  relayChart("weights", rateAxis("Estimate"), ratioAxis("Weight over its due", [0.8, 1.25]), (i) => [capacity[i], weightRatio[i]], { guides: [() => 1], empty });
  const worst = everyone.filter((i) => known(excess[i])).sort((a, b) => Math.abs(excess[b]) - Math.abs(excess[a])).slice(0, 10);
  const rows = worst.map((i) => [nameOf(i), rate(capacity[i]), times(weightRatio[i]), stake(excess[i])]);
  byId("misweighted").append(worst.length ? table(["Relay", "Estimate", "Weight over its due", "Of all traffic"], rows, (row) => chooseRelay(worst[row])) : element("p", empty));
}

// With many relays, their intervals' median ends for each twentieth of them.
function intervalsOver(relays) {
  const ends = (i) => [truth[i], low[i] / truth[i], high[i] / truth[i]];
  if (relays.length <= MANY) return [{ kind: "whiskers", colour: "faint", points: relays.map(ends) }];
  const sorted = relays.toSorted((a, b) => truth[a] - truth[b]).map(ends);
  const parts = Array.from({ length: 20 }, (_, n) => sorted.slice((n * sorted.length) / 20, ((n + 1) * sorted.length) / 20));
  const middle = (part, k) => median(part.map((point) => point[k]));
  return [1, 2].map((k) => ({ kind: "trace", name: k === 1 && "median 95% interval", colour: "ink", onTop: true, points: parts.map((part) => [middle(part, 0), middle(part, k)]) }));
}

function showTruthAndProbes() {
  byId("truth-section").hidden = !data.truth;
  const judged = everyone.filter((i) => known(truth[i]) && known(low[i]));
  if (judged.length) byId("truth-text").append(`The 95% intervals hold the truth for ${count(Math.round(data.score.coverage * data.score.relays))} of ${count(data.score.relays)} relays.`);
  relayChart("truth", rateAxis("True capacity"), ratioAxis("Estimate over the truth", [0.98, 1.02]), (i) => [truth[i], capacity[i] / truth[i]], { guides: [() => 1], intervals: intervalsOver(judged) });
  const last = (i) => (data.pairs.counts[i] ? pairStarts[i + 1] - 1 : NaN);
  relayChart("probes", rateAxis("What both probes got"), ratioAxis("A probe alone, over one of two", [1, 2]), (i) => [pairs.total[last(i)], (2 * pairs.m1[last(i)]) / pairs.total[last(i)]], { guides: [() => 1, () => 2] });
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

function hourFactor(time) {
  const { load } = data;
  return 1 + load.daily_swing * Math.cos(2 * Math.PI * (time / 86400 - load.peak_hour / 24));
}

function showLoad() {
  const { load, timeline } = data;
  if (!load) return byId("load-text").append("This method does not fit the clients' load.");
  const median = load.demand_quartiles[1];
  byId("load-text").append(
    data.loadInWords,
    load.clients ? ` The median client flow wants ${median === null ? "all that it can get" : rate(median)}.` : "",
    load.daily_swing > 0.02 ? ` The traffic peaks at ${load.peak_hour.toFixed(1)} h UTC.` : "",
  );
  // Without a known daily cycle, the chart would be a flat line that the text already gives.
  if (load.daily_swing === null) return;
  const [start, end] = [timeline.edges[0], timeline.edges.at(-1)];
  const factors = Array.from({ length: 400 }, (_, i) => start + ((end - start) * i) / 399).map((time) => [time, hourFactor(time)]);
  const [low, high] = load.traffic_range;
  const series = [
    { kind: "band", colour: "accent", points: factors.map(([time, factor]) => [time, low * factor, high * factor]) },
    { kind: "line", colour: "accent", points: factors.map(([time, factor]) => [time, load.traffic * factor]) },
  ];
  chart(byId("load"), { x: timeAxis(), y: { label: "Clients' traffic", format: rate, include: [0] }, height: 230, series });
}

function showFindings() {
  const suspects = data.suspects.toSorted((a, b) => capacity[b] - capacity[a]);
  byId("links-section").hidden = !data.links.length;
  byId("suspects-section").hidden = !suspects.length;
  const links = data.links.map((link) => [link.name, rate(link.capacity), link.relays.length, link.relays.map(nameOf).join(", ")]);
  if (links.length) byId("links").append(table(["Group", "Link", "Relays", "Names"], links, (row) => chooseRelay(data.links[row].relays[0])));
  const rows = suspects.map((i) => [nameOf(i), rate(capacity[i]), rate(weight[i])]);
  if (rows.length) byId("suspects").append(table(["Relay", "Estimate", "Weight"], rows, (row) => chooseRelay(suspects[row])));
}

function showMethods() {
  const reference = data.truth ? "the truth" : data.method;
  byId("methods-text").textContent = data.truth
    ? "Each against the truth. Misplaced is the traffic that it would send to the wrong relay, which its scale does not change."
    : `No truth is known, so these are only differences from ${reference}. Moved is the traffic that each would send elsewhere, whatever its scale.`;
  const rows = methods.map((method) => [
    method.name + (method.caveat ? " *" : ""),
    count(method.capacity.filter(known).length),
    percent(method.error),
    percent(method.misplaced),
  ]);
  const plot = (index) => {
    const [other, base] = [methods[index], data.truth ? truth : capacity];
    const empty = `${other.name} has none of these relays.`;
    const y = ratioAxis(`${other.name} over ${reference}`, [0.9, 1.1]);
    relayChart("method-chart", rateAxis(data.truth ? "True capacity" : data.method), y, (i) => [base[i], other.capacity[i] / base[i]], { guides: [() => 1], height: 250, empty });
  };
  byId("methods").append(table(["Click to plot", "Relays", data.truth ? "Mean error" : "Mean gap", data.truth ? "Misplaced" : "Moved"], rows, plot));
  for (const caveat of new Set(methods.map((method) => method.caveat).filter(Boolean))) {
    const names = methods.filter((method) => method.caveat === caveat).map((method) => method.name);
    byId("caveats").append(element("li", `* Outside their assumptions (${names.join(", ")}): ${caveat}`));
  }
  plot(Math.max(data.methods.findLastIndex((method) => method.given), Math.min(1, methods.length - 1)));
}

showOpening();
showComparison();
showWeights();
showTruthAndProbes();
showTimeline();
showLoad();
showFindings();
showMethods();
