// The table of all relays. It holds one page of rows at a time.
const PAGE = 25;
const columns = [
  { name: "Relay", value: nameOf, format: String },
  { name: "Fingerprint", value: (i) => data.fingerprints[i], format: (text) => text.slice(0, 12) },
  { name: "Class", value: (i) => data.classes[i], format: String },
  { name: "Estimate", value: (i) => capacity[i], format: rate },
  data.estimates.low && { name: "95% low", value: (i) => low[i], format: rate },
  data.estimates.low && { name: "95% high", value: (i) => high[i], format: rate },
  { name: "Weight", value: (i) => weight[i], format: rate },
  data.truth && { name: "Error", value: (i) => capacity[i] / truth[i] - 1, format: signed },
  ...methods.slice(1).filter((_, n) => data.methods[n + 1].given).map((method) => ({ name: method.name, value: (i) => method.capacity[i], format: rate })),
  { name: "Pairs", value: (i) => data.pairs.counts[i], format: count },
  { name: "Failures", value: failuresOf, format: count },
].filter(Boolean);
const haystacks = everyone.map((i) => `${data.nicknames[i]} $${data.fingerprints[i]} ${data.classes[i]}`.toLowerCase());
const view = { column: columns[3], descending: true, start: 0, rows: [] };

function arrange() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const keys = everyone.map(view.column.value).map((key) => (typeof key === "string" ? key.toLowerCase() : key));
  const order = (a, b) => Number.isNaN(a) - Number.isNaN(b) || ((a > b) - (a < b)) * (view.descending ? -1 : 1);
  view.rows = everyone.filter((i) => words.every((word) => haystacks[i].includes(word))).sort((a, b) => order(keys[a], keys[b]));
  const matches = words.join("") ? view.rows.slice(0, 6).map((i) => element("button", nameOf(i), { onclick: () => chooseRelay(i) })) : [];
  byId("matches").replaceChildren(...matches, words.join("") ? element("span", `${count(view.rows.length)} found`) : "");
  turnTo(0);
}

function turnTo(start) {
  view.start = start;
  const shown = view.rows.slice(start, start + PAGE);
  const cells = shown.map((i) => columns.map((column) => column.format(column.value(i))));
  const built = table(columns.map((column) => column.name), cells, (row) => chooseRelay(shown[row]));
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
onEnter(byId("search"), () => view.rows.length && chooseRelay(view.rows[0]));
byId("previous").onclick = () => turnTo(view.start - PAGE);
byId("next").onclick = () => turnTo(view.start + PAGE);
arrange();
