// One relay: the reasons for its estimate, its last measurement, and its history.
const MARKS = [[1, "disagree"], [2, "unsettled"], [4, "limited"], [16, "filled"], [32, "covert"], [128, "short"]];
const whole = (value) => rate(value).replace(" ", "\u00a0").replace("/", "/\u2060");
const LIMITED = 1 | 4;
const snapshots = data.history.map((at) => ({ time: at.time, capacity: unpack(at.capacity), low: unpack(at.low), high: unpack(at.high) }));

function pairsOf(i) {
  return Array.from({ length: pairStarts[i + 1] - pairStarts[i] }, (_, n) => {
    const row = pairStarts[i] + n;
    return { time: data.pairs.origin + pairs.time[row], m1: pairs.m1[row], m2: pairs.m2[row], total: pairs.total[row], marks: pairs.marks[row] };
  });
}

function reasonsFor(i) {
  const reasons = data.reasons[i].map(([number, ...values]) => data.sentences[number].replace(/\{\}/g, () => values.shift()));
  const others = methods.slice(1).filter((method) => known(method.capacity[i]) && (method.given || !method.caveat));
  if (others.length) reasons.push(`Others say: ${others.map((method) => `${method.name} ${rate(method.capacity[i])}`).join(", ")}.`);
  return reasons;
}

function drawLastMeasurement(parent, i, row) {
  const steps = data.steps[i].map(([one, two, total]) => ({ both: two > 0, point: [one + two, total] }));
  const widest = Math.max(...steps.map((step) => step.point[0]));
  const level = (value) => [[0, value], [widest + 1, value]];
  const series = [
    { kind: "line", name: "estimate", colour: "accent", points: level(capacity[i]) },
    { kind: "line", name: row?.marks & LIMITED ? "lower bound" : "plateau", colour: "exit", points: level(steps.findLast((step) => step.both)?.point[1]) },
    { kind: "trace", colour: "faint", points: [[0, 0], ...steps.map((step) => step.point)] },
    { kind: "dots", name: "probe 1 alone", colour: "guard", points: steps.filter((step) => !step.both).map((step) => step.point) },
    { kind: "dots", name: "both probes", colour: "middle", points: steps.filter((step) => step.both).map((step) => step.point) },
  ];
  const x = { label: "Circuits", format: (value) => (Number.isInteger(value) ? value : ""), include: [0] };
  chart(parent, { x, y: { label: "Total rate in the last measurement", format: rate, include: [0] }, series: steps.length ? series : [], height: 260 });
}

function drawHistory(parent, i, rows) {
  const series = [
    { kind: snapshots.length > 1 ? "band" : "whiskers", colour: "accent", points: snapshots.map((at) => [at.time, at.low[i], at.high[i]]) },
    { kind: "line", name: "estimate", colour: "accent", points: snapshots.map((at) => [at.time, at.capacity[i]]) },
    { kind: "dots", name: "probe 1 alone", colour: "guard", points: rows.map((row) => [row.time, row.m1]) },
    { kind: "dots", name: "both probes", colour: "middle", points: rows.map((row) => [row.time, row.total]) },
  ];
  const y = { label: known(truth[i]) ? "Over time; the dashed line is the truth" : "Over time", format: rate, include: [0, truth[i]] };
  chart(parent, { x: timeAxis(), y, series, height: 260, guides: known(truth[i]) ? [() => truth[i]] : [] });
}

function chainOf(i) {
  const links = data.chains.rows[i].map((number, link) => [data.chainLinks[link], data.chains.texts[number]]);
  return element("dl", links.filter(([, text]) => text).flatMap(([link, text]) => [element("dt", link), element("dd", text)]), { id: "chain" });
}

function showRelay(i, controls) {
  const rows = pairsOf(i);
  const interval = known(low[i]) ? ` (95%: ${whole(low[i])} to ${whole(high[i])})` : "";
  const cells = rows.toReversed().map((row) => [
    moment(row.time),
    rate(row.m1),
    rate(row.m2),
    rate(row.total),
    MARKS.filter(([bit]) => row.marks & bit).map(([, name]) => name).join(", "),
  ]);
  const plots = [element("div"), element("div")];
  const list = element("div", table(["Pair", "m1", "m2", "Both probes", "Marks"], cells), { className: "scrolls list" });
  byId("relay").replaceChildren(
    element("h2", `${nameOf(i)}: ${known(capacity[i]) ? whole(capacity[i]) : "no estimate"}${interval}${bounded.has(i) ? ", from lower bounds only" : ""}`, { id: "relay-title", tabIndex: -1 }),
    element("p", `${data.fingerprints[i]} ${data.classes[i]}${known(truth[i]) ? `; truly ${rate(truth[i])}` : ""}`),
    element("div", controls, { className: "controls" }),
    chainOf(i),
    element("ul", reasonsFor(i).map((reason) => element("li", reason)), { id: "why" }),
    element("div", plots, { className: "halves" }),
    element("details", [element("summary", "Its pairs"), list]),
  );
  byId("relay").hidden = false;
  drawLastMeasurement(plots[0], i, rows.at(-1));
  drawHistory(plots[1], i, rows);
}
