// Charts on a canvas, which stays quick with tens of thousands of points.
// An axis is {label, format, log?, time?, include?, trims?}; a series is {kind, points: [[x, y, y2 or relay]], colour, name?, onTop?}.
const MARGIN = { left: 74, right: 22, top: 20, bottom: 36 };
const TIME_STEPS = [1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 21600, 43200, 86400, 172800, 604800];
const RATIO_TICKS = [0.1, 0.2, 0.33, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10];
const redraws = new WeakMap();
const resizes = new ResizeObserver((entries) => entries.forEach((entry) => redraws.get(entry.target)()));
const REACH = 12;
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  document.querySelectorAll("canvas").forEach((canvas) => redraws.get(canvas)());
});

function makeScale(axis, values, from, to) {
  const warp = axis.log ? Math.log10 : (value) => value;
  // A few far outliers would flatten all the rest. They are drawn at the edge, and the legend says so.
  const spared = axis.trims ? Math.floor(values.length / 500) : 0;
  const warped = [...Float64Array.from(values).sort().slice(spared, values.length - spared), ...(axis.include ?? [])].map(warp).filter(known);
  let least = warped.reduce((a, b) => Math.min(a, b), Infinity);
  let most = warped.reduce((a, b) => Math.max(a, b), -Infinity);
  const pad = 0.04 * (most - least) || (axis.time ? 1800 : axis.log ? 0.1 : 1);
  [least, most] = [least === 0 && !axis.log ? 0 : least - pad, most + pad];
  const place = (value) => (warp(value) - least) / (most - least);
  const scale = (value) => from + (axis.trims ? Math.min(Math.max(place(value), 0), 1) : place(value)) * (to - from);
  const room = Math.max(2, Math.abs(to - from) / (from < to ? 95 : 36));
  scale.ticks = axis.log ? logTicks(least, most, room) : linearTicks(least, most, room, axis.time);
  scale.format = axis.time ? (t) => moment(t).slice(...(most - least > 86400 ? [5, 16] : [11, most - least > 600 ? 16 : 19])) : axis.format;
  scale.ends = axis.log ? [10 ** least, 10 ** most] : [least, most];
  return scale;
}

function linearTicks(least, most, room, isTime) {
  const rough = (most - least) / room;
  const round = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough)));
  const step = [...(isTime ? TIME_STEPS : []), ...round].find((candidate) => candidate >= rough);
  const first = Math.ceil(least / step);
  return Array.from({ length: Math.floor(most / step) - first + 1 }, (_, i) => (first + i) * step);
}

function logTicks(least, most, room) {
  if (most - least > 0.35 && most - least < 1.3 && least < 0 && most > 0) return RATIO_TICKS.filter((tick) => tick >= 10 ** least && tick <= 10 ** most);
  if (most - least < 0.8) return linearTicks(10 ** least, 10 ** most, room);
  const digits = 3 * (most - least) <= room + 1 ? [1, 2, 5] : 2 * (most - least) <= room + 1 ? [1, 3] : [1];
  const ticks = [];
  for (let power = Math.floor(least); power <= most; power += Math.ceil((most - least) / (room + 1))) {
    ticks.push(...digits.map((digit) => digit * 10 ** power));
  }
  return ticks.filter((tick) => tick >= 10 ** least && tick <= 10 ** most);
}

function drawAxes(pen, spec, x, y, width, height, colour) {
  pen.font = "11px system-ui, sans-serif";
  pen.fillStyle = colour("rule");
  for (const tick of y.ticks) pen.fillRect(MARGIN.left, Math.round(y(tick)), width - MARGIN.left - MARGIN.right, 1);
  for (const tick of x.ticks) pen.fillRect(Math.round(x(tick)), MARGIN.top, 1, height - MARGIN.top - MARGIN.bottom);
  pen.fillStyle = colour("faint");
  pen.fillText(spec.y.label, 0, 11);
  pen.textAlign = "right";
  for (const tick of y.ticks) pen.fillText(y.format(tick), MARGIN.left - 6, y(tick) + 4);
  pen.textAlign = "center";
  for (const tick of x.ticks) pen.fillText(x.format(tick), x(tick), height - MARGIN.bottom + 14);
  pen.fillText(spec.x.label, (width + MARGIN.left) / 2, height - 5);
}

const painters = {
  whiskers(pen, points, x, y) {
    pen.globalAlpha = 0.45;
    for (const [a, bottom, top] of points) pen.fillRect(x(a) - 0.75, y(top), 1.5, y(bottom) - y(top));
  },
  trace(pen, points, x, y) {
    pen.lineWidth = 1;
    for (const [a, b] of points) pen.lineTo(x(a), y(b));
    pen.stroke();
  },
  line(pen, points, x, y) {
    pen.lineWidth = 2;
    pen.lineCap = "round";
    for (const [a, b] of [points[0], ...points]) pen.lineTo(x(a), y(b));
    pen.stroke();
  },
  band(pen, points, x, y) {
    pen.globalAlpha = 0.18;
    for (const [a, b] of points) pen.lineTo(x(a), y(b));
    for (const [a, , c] of points.toReversed()) pen.lineTo(x(a), y(c));
    pen.fill();
  },
  // Points are [left, top, bottom, right].
  bars(pen, points, x, y) {
    for (const [left, top, bottom, right] of points) pen.fillRect(x(left), y(top), Math.max(x(right) - x(left) - 1, 1), y(bottom) - y(top));
  },
};

// All series' dots are drawn in one mixed order, or the last would hide the others.
function paintDots(pen, series, x, y, colour) {
  const dots = series.flatMap((one) => {
    const fill = colour(one.colour);
    return one.points.map((point, n) => ({ point, fill, turn: (n * 0.618034) % 1 }));
  });
  pen.globalAlpha = dots.length > 500 ? 0.5 : 0.9;
  for (const { point, fill } of dots.sort((a, b) => a.turn - b.turn)) {
    pen.fillStyle = fill;
    pen.beginPath();
    pen.arc(x(point[0]), y(point[1]), dots.length > 500 ? 1.3 : 3.5, 0, 7);
    pen.fill();
  }
}

function paint(canvas, spec, series) {
  const [width, height, sharpness] = [canvas.clientWidth, spec.height ?? 300, devicePixelRatio];
  Object.assign(canvas, { width: width * sharpness, height: height * sharpness });
  const pen = canvas.getContext("2d");
  pen.scale(sharpness, sharpness);
  const colour = (name) => getComputedStyle(canvas).getPropertyValue(`--${name}`);
  const all = series.flatMap((one) => one.points);
  const upper = series.filter((one) => ["band", "whiskers"].includes(one.kind)).flatMap((one) => one.points.map((point) => point[2]));
  const x = makeScale(spec.x, all.map((point) => point[0]), MARGIN.left, width - MARGIN.right);
  const y = makeScale(spec.y, [...all.map((point) => point[1]), ...upper], height - MARGIN.bottom, MARGIN.top);
  drawAxes(pen, spec, x, y, width, height, colour);
  pen.rect(MARGIN.left, MARGIN.top, width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom);
  pen.clip();
  const paintOne = (one) => {
    pen.beginPath();
    pen.globalAlpha = 1;
    pen.fillStyle = pen.strokeStyle = colour(one.colour);
    painters[one.kind](pen, one.points, x, y);
  };
  const dots = series.filter((one) => one.kind === "dots");
  series.filter((one) => one.kind !== "dots" && !one.onTop).forEach(paintOne);
  paintDots(pen, dots, x, y, colour);
  series.filter((one) => one.onTop).forEach(paintOne);
  Object.assign(pen, { globalAlpha: 1, lineWidth: 1, strokeStyle: colour("faint") }).setLineDash([4, 4]);
  for (const guide of spec.guides ?? []) {
    pen.beginPath();
    for (const end of x.ends) pen.lineTo(x(end), y(guide(end)));
    pen.stroke();
  }
  const points = dots.flatMap((one) => one.points);
  const pointAt = (event) => {
    let [nearest, least] = [undefined, REACH];
    for (const point of points) {
      const distance = Math.hypot(x(point[0]) - event.offsetX, y(point[1]) - event.offsetY);
      if (distance < least) [nearest, least] = [point, distance];
    }
    return nearest;
  };
  const beyond = points.map((point) => point[1]).filter((value) => value < y.ends[0] || value > y.ends[1]);
  const extremes = [beyond.reduce((a, b) => Math.min(a, b), Infinity), beyond.reduce((a, b) => Math.max(a, b), 0)];
  const reach = extremes.filter((value, end) => (end ? value > y.ends[1] : value < y.ends[0])).map(y.format).join(" and ");
  return { pointAt, note: beyond.length ? `${count(beyond.length)} on the border, out to ${reach}` : "" };
}

function chart(parent, spec) {
  const drawable = ([a, b]) => known(a) && known(b) && (a > 0 || !spec.x.log) && (b > 0 || !spec.y.log);
  const series = spec.series.map((one) => ({ ...one, points: one.points.filter(drawable) })).filter((one) => one.points.length);
  if (!series.length) return parent.replaceChildren(element("p", spec.empty ?? "The input holds nothing for this chart."));
  const canvas = element("canvas", [], { role: "img", ariaLabel: `${spec.y.label} against ${spec.x.label}` });
  canvas.style.height = `${spec.height ?? 300}px`;
  const keys = series.filter((one) => one.name).map((one) => element("span", [element("i", [], { style: `background: var(--${one.colour})` }), one.name]));
  const [border, hint] = [element("span", [], { className: "border" }), element("span", [], { className: "hint" })];
  parent.replaceChildren(canvas, element("div", [...keys, border, hint], { className: "legend" }));
  redraws.set(canvas, () => {
    const { pointAt, note } = paint(canvas, spec, series);
    border.textContent = note;
    if (!spec.ofRelays) return;
    canvas.onmousemove = (event) => {
      const point = pointAt(event);
      canvas.style.cursor = point ? "pointer" : "";
      hint.textContent = point ? `${nameOf(point[2])}: ${rate(capacity[point[2]])}, ${spec.y.format(point[1])}` : "";
    };
    canvas.onclick = (event) => pointAt(event) && chooseRelay(pointAt(event)[2]);
  });
  resizes.observe(canvas);
}
