// The data, formats, and element builders. Text only ever enters the page as text nodes.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const known = Number.isFinite;
const sum = (values) => values.reduce((total, value) => total + value, 0);
const median = (values) => Float64Array.from(values).sort()[(values.length - 1) >> 1] ?? NaN;

function unpack(text) {
  if (!text) return new Float32Array(data.fingerprints.length).fill(NaN);
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

const everyone = data.fingerprints.map((_, i) => i);
const [capacity, low, high] = ["capacity", "low", "high"].map((key) => unpack(data.estimates[key]));
const weight = unpack(data.weight);
const weightRatio = unpack(data.weightRatio);
const excess = unpack(data.excess);
const disagreement = unpack(data.disagreement);
const truth = unpack(data.truth);
const methods = data.methods.map((method) => ({ ...method, capacity: unpack(method.capacity) }));
const pairs = Object.fromEntries(["time", "m1", "m2", "total", "marks"].map((key) => [key, unpack(data.pairs[key])]));
const pairStarts = [0];
for (const count of data.pairs.counts) pairStarts.push(pairStarts.at(-1) + Math.min(count, data.pairs.most));

const bounded = new Set(data.bounded);
const lowerNames = data.nicknames.map((name) => name.toLowerCase());
const namesakes = new Map();
for (const name of lowerNames) namesakes.set(name, (namesakes.get(name) ?? 0) + 1);
const nameOf = (i) => {
  const digits = data.fingerprints[i].slice(0, 8);
  return data.nicknames[i] ? data.nicknames[i] + (namesakes.get(lowerNames[i]) > 1 ? ` ${digits}` : "") : digits;
};
const failuresOf = (i) => data.failures.relays[i] ?? 0;
const count = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });
const percent = (value) => (known(value) ? `${(100 * value).toFixed(Math.abs(value) < 1 ? 1 : 0)}%` : "–");
const signed = (value) => (value > 0 ? "+" : "") + percent(value);
const stake = (value) => (known(value) ? `${value > 0 ? "+" : ""}${(100 * value).toFixed(3)}%` : "–");
const times = (value) => (known(value) ? `${Number(value.toPrecision(3))}×` : "–");
const moment = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19).replace("T", " ");

function rate(value) {
  if (!known(value)) return "–";
  const rounded = Number(value.toPrecision(3));
  const [size, unit] = [[1e9, "GB/s"], [1e6, "MB/s"], [1e3, "kB/s"]].find(([size]) => rounded >= size) ?? [];
  return size ? `${Number((rounded / size).toPrecision(3))} ${unit}` : `${Math.round(rounded)} B/s`;
}

function element(tag, children = [], properties = {}) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...[children].flat());
  return node;
}

function activates(node, action) {
  node.tabIndex = 0;
  node.onclick = action;
  onEnter(node, action);
}

function onEnter(node, action) {
  node.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    // The action may move the focus to a button, which the same key would then press.
    event.preventDefault();
    action();
  });
}

// A phone leaves out the columns for which `isOptional` holds. It sets a wide table's cells below each other, each with
// its heading, since they would not fit side by side.
const WIDEST_ON_A_PHONE = 3;
function table(headings, rows, onChoose, isOptional = () => false) {
  const classOf = (column) => ({ className: isOptional(column) ? "optional" : "" });
  const body = rows.map((cells, index) => {
    const row = element("tr", cells.map((cell, column) => element("td", String(cell), classOf(column))));
    [...row.cells].forEach((cell, column) => (cell.dataset.heading = headings[column]));
    if (onChoose) activates(row, () => onChoose(index));
    return row;
  });
  const head = element("tr", headings.map((heading, column) => element("th", heading, { scope: "col", ...classOf(column) })));
  const isWide = headings.filter((_, column) => !isOptional(column)).length > WIDEST_ON_A_PHONE;
  return element("table", [element("thead", head), element("tbody", body)], { className: isWide ? "stacks" : "" });
}
