// One relay: its pairs, its interval over time, and the reasons for its estimate.
const MARKS = [[1, "disagree"], [2, "unsettled"], [4, "limited"], [16, "filled"], [32, "covert"]];
const LOWER_BOUND = 1 | 4;
const snapshots = data.history.map((at) => ({ time: at.time, capacity: unpack(at.capacity), low: unpack(at.low), high: unpack(at.high) }));

function pairsOf(i) {
  return Array.from({ length: pairStarts[i + 1] - pairStarts[i] }, (_, n) => {
    const row = pairStarts[i] + n;
    const time = data.pairs.origin + pairs.time[row];
    return { time, m1: pairs.m1[row], m2: pairs.m2[row], clients: pairs.w[row] * clientsAt(time), marks: pairs.marks[row] };
  });
}

function reasonsFromPairs(i, rows) {
  const sound = rows.filter((row) => !(row.marks & LOWER_BOUND));
  const recent = (sound.length ? sound : rows).slice(-10);
  const [m1, ratio, clients] = [(r) => r.m1, (r) => r.m1 / r.m2, (r) => r.clients].map((pick) => median(recent.map(pick)));
  const reasons = [`It has ${count(data.pairs.counts[i])} pairs. Lately one probe alone got about ${rate(m1)}.`];
  if (ratio > 1.7) reasons.push(`A second probe halved that (m1/m2 = ${ratio.toFixed(2)}), so the probes had the relay's spare capacity to themselves.`);
  else if (known(ratio)) reasons.push(`A second probe cost the first less than half (m1/m2 = ${ratio.toFixed(2)}), so clients were competing for the relay.`);
  if (known(clients) && capacity[i] > 1.02 * m1) {
    reasons.push(`Its weight brings it about ${count(clients)} client flows. The other ${rate(capacity[i] - m1)} of the estimate is put down to them.`);
  }
  if (data.bounded.includes(i)) reasons.push("No pair is known to have filled it, so only a lower bound is known, and the estimate leans on its weight.");
  else if (!sound.length) reasons.push("Something other than the relay limited every pair shown, so those are lower bounds.");
  else if (sound.length < rows.length) reasons.push(`${rows.length - sound.length} of the pairs shown are only lower bounds.`);
  const path = snapshots.filter((at) => known(at.capacity[i]));
  const jump = path.findLast((at, n) => n > 2 && Math.abs(Math.log(at.capacity[i] / path[n - 1].capacity[i])) > 0.35);
  if (jump) reasons.push(`The estimate jumped by ${moment(jump.time)}, when new pairs no longer fitted the old capacity.`);
  return reasons;
}

function reasonsFor(i, rows) {
  const reasons = rows.length ? reasonsFromPairs(i, rows) : ["It has no estimate, because no attempt succeeded."];
  const link = data.links.find((each) => each.relays.includes(i));
  if (link) {
    const neighbours = link.relays.filter((other) => other !== i).map(nameOf).join(", ");
    reasons.push(`It shares a link of ${rate(link.capacity)} (${link.name}) with ${neighbours || "other relays"}. Their estimates add up to no more than that.`);
  }
  reasons.push(...(data.suspicions[i] ?? []));
  const failure = data.failures.relays[i];
  if (failure) reasons.push(`Failed attempts: ${failure.count}. The last, at ${moment(failure.time)}: ${failure.cause} (at fault: ${failure.blame}). ${failure.detail}`);
  const others = methods.slice(1).filter((method) => known(method.capacity[i]));
  if (others.length) reasons.push(`Others say: ${others.map((method) => `${method.name} ${rate(method.capacity[i])}`).join(", ")}.`);
  return reasons;
}

function chooseRelay(i) {
  const rows = pairsOf(i);
  const interval = known(low[i]) ? ` (95%: ${rate(low[i])} to ${rate(high[i])})` : "";
  const cells = rows.toReversed().map((row) => [
    moment(row.time),
    rate(row.m1),
    rate(row.m2),
    times(row.m1 / row.m2),
    MARKS.filter(([bit]) => row.marks & bit).map(([, name]) => name).join(", "),
  ]);
  const plot = element("div");
  const list = element("div", table(["Pair", "m1", "m2", "m1/m2", "Marks"], cells), { style: "max-height: 300px" });
  byId("relay").replaceChildren(
    element("h2", `${nameOf(i)}: ${rate(capacity[i])}${interval}${data.bounded.includes(i) ? ", from lower bounds only" : ""}`),
    element("p", `${data.fingerprints[i]} ${data.classes[i]}${known(truth[i]) ? `; truly ${rate(truth[i])}` : ""}`),
    element("ul", reasonsFor(i, rows).map((reason) => element("li", reason)), { id: "why" }),
    element("div", [plot, list], { className: "halves" }),
  );
  byId("relay").hidden = false;
  const series = [
    { kind: "band", colour: "accent", points: snapshots.map((at) => [at.time, at.low[i], at.high[i]]) },
    { kind: "line", name: "estimate", colour: "accent", points: snapshots.map((at) => [at.time, at.capacity[i]]) },
    { kind: "dots", name: "m1", colour: "guard", points: rows.map((row) => [row.time, row.m1]) },
    { kind: "dots", name: "m2", colour: "middle", points: rows.map((row) => [row.time, row.m2]) },
  ];
  const y = { ...rateAxis(known(truth[i]) ? "Rate (the dashed line is the truth)" : "Rate"), include: [truth[i]] };
  chart(plot, { x: timeAxis(), y, series, height: 280, guides: known(truth[i]) ? [() => truth[i]] : [] });
  history.replaceState(null, "", `#${data.fingerprints[i]}`);
  byId("relay").scrollIntoView();
}

function followLink() {
  const i = data.fingerprints.indexOf(location.hash.slice(1).toUpperCase());
  if (i >= 0) chooseRelay(i);
}
addEventListener("hashchange", followLink);
addEventListener("load", followLink);
