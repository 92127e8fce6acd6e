// The table of all relays. It holds one page of rows at a time.
const PAGE = 25;
const columns = [
  { name: "Relay", value: nameOf, format: String },
  { name: "Fingerprint", value: (i) => data.fingerprints[i], format: (text) => text.slice(0, 12), isOptional: true },
  { name: "Class", value: (i) => data.classes[i], format: String, isOptional: true },
  { name: "Estimate", value: (i) => capacity[i], format: (value, i) => `${bounded.has(i) ? "* " : ""}${rate(value)}` },
  data.estimates.low && { name: "95% low", value: (i) => low[i], format: rate, isOptional: true },
  data.estimates.low && { name: "95% high", value: (i) => high[i], format: rate, isOptional: true },
  { name: "Weight", value: (i) => weight[i], format: rate },
  data.truth && { name: "Error", value: (i) => capacity[i] / truth[i] - 1, format: signed, isOptional: true },
  ...methods.slice(1).filter((_, n) => data.methods[n + 1].given).map((method) => ({ name: method.name, value: (i) => method.capacity[i], format: rate })),
  data.disagreement && { name: "Disagreement", value: (i) => Math.abs(disagreement[i]), format: (_, i) => stake(disagreement[i]) },
  { name: "Pairs", value: (i) => data.pairs.counts[i], format: count, isOptional: true },
  { name: "Failures", value: failuresOf, format: count, isOptional: true },
].filter(Boolean);
const haystacks = everyone.map((i) => `${data.nicknames[i]} $${data.fingerprints[i]} ${data.classes[i]}`.toLowerCase());
const noMatch = `None found. ${data.summary.unnamed}`;
const view = { column: columns[3], descending: true, start: 0, rows: [] };

function arrange() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const keys = everyone.map(view.column.value).map((key) => (typeof key === "string" ? key.toLowerCase() : key));
  const order = (a, b) => Number.isNaN(a) - Number.isNaN(b) || ((a > b) - (a < b)) * (view.descending ? -1 : 1);
  const exact = new Set(relaysNamed(byId("search").value));
  const fits = (i) => exact.has(i) || words.every((word) => haystacks[i].includes(word));
  view.rows = everyone.filter(fits).sort((a, b) => exact.has(b) - exact.has(a) || order(keys[a], keys[b]));
  const matches = words.join("") ? view.rows.slice(0, Math.min(Math.max(exact.size, 6), PAGE)).map((i) => element("button", nameOf(i), { onclick: () => chooseRelay(i) })) : [];
  byId("matches").replaceChildren(...matches, words.join("") ? element("span", view.rows.length ? `${count(view.rows.length)} found` : noMatch) : "");
  turnTo(0);
}

function sortBy(name) {
  Object.assign(view, { column: columns.find((column) => column.name === name), descending: true });
  byId("search").value = "";
  arrange();
  byId("relays").querySelector("th[aria-sort]").focus();
  byId("relays").scrollIntoView();
}

function turnTo(start) {
  view.start = start;
  const shown = view.rows.slice(start, start + PAGE);
  const cells = shown.map((i) => columns.map((column) => column.format(column.value(i), i)));
  const built = table(columns.map((column) => column.name), cells, (row) => chooseRelay(shown[row]), (column) => columns[column].isOptional);
  built.querySelectorAll("th").forEach((heading, index) => {
    if (columns[index] === view.column) heading.ariaSort = view.descending ? "descending" : "ascending";
    activates(heading, () => {
      view.descending = columns[index] === view.column ? !view.descending : index > 2;
      view.column = columns[index];
      arrange();
      byId("relays").querySelectorAll("th")[index].focus();
    });
  });
  byId("relays").replaceChildren(built);
  byId("showing").textContent = shown.length ? `${start + 1}–${start + shown.length} of ${count(view.rows.length)}` : "No relay matches.";
  byId("previous").disabled = start === 0;
  byId("next").disabled = start + PAGE >= view.rows.length;
}

byId("search").oninput = arrange;
// Enter opens a relay only if it is plain which one is meant. Otherwise it moves on to the candidates.
onEnter(byId("search"), () => {
  const isPlain = view.rows.length === 1 || relaysNamed(byId("search").value).length === 1;
  if (isPlain) chooseRelay(view.rows[0]);
  else byId("matches").querySelector("button")?.focus();
});
byId("bound-note").hidden = !bounded.size;
byId("previous").onclick = () => turnTo(view.start - PAGE);
byId("next").onclick = () => turnTo(view.start + PAGE);
arrange();
