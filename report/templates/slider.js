// Draws one decision of a run. The data comes from report/slider.py.
const [BELIEVED, PLANNED] = ["#0072b2", "#d55e00"];
const CONTROLS = ["#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255"];
const [LEFT, RIGHT] = [52, 410];

function mark(parent, tag, attributes, text = "") {
  const node = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function ticks(highest, count) {
  const power = 10 ** Math.floor(Math.log10(highest / count));
  const step = [1, 2, 5, 10].map((k) => k * power).find((s) => s >= highest / count);
  return Array.from({ length: Math.floor(highest / step + 1e-9) + 1 }, (_, i) => i * step);
}

// A panel between two heights of the picture. Values above its top are cut off.
function panel(svg, [today, days], [top, bottom], highest, factor, label) {
  const x = (day) => LEFT + ((RIGHT - LEFT) * day) / days;
  const y = (value) => bottom - (bottom - top) * Math.min(value / highest, 100);
  const points = (when, values) =>
    when.flatMap((day, i) => (values[i] === null ? [] : [`${x(day).toFixed(1)},${y(values[i]).toFixed(1)}`]));
  if (label) mark(svg, "text", { x: LEFT, y: top - 6 }, label);
  for (const value of ticks(highest * factor, 4)) {
    const at = y(value / factor);
    mark(svg, "line", { x1: LEFT, x2: RIGHT, y1: at, y2: at, stroke: "#e4e4e4" });
    const text = value.toLocaleString("en", { maximumSignificantDigits: 2, notation: value < 1e-3 && value ? "scientific" : "compact" });
    mark(svg, "text", { x: LEFT - 4, y: at + 4, "text-anchor": "end" }, text);
  }
  const [width, height] = [RIGHT - LEFT + 4, bottom - top + 4];
  const inside = mark(svg, "svg", { x: LEFT - 2, y: top - 2, width, height, viewBox: [LEFT - 2, top - 2, width, height].join(" ") });
  mark(inside, "line", { x1: x(today), x2: x(today), y1: top, y2: bottom, stroke: "#888", class: "today" });
  const line = (when, values, style) => mark(inside, "polyline", { points: points(when, values).join(" "), fill: "none", ...style });
  return {
    x, y, line,
    steps(when, values, style) {
      const corners = values.flatMap((value, i) => [[when[i], value], [when[i + 1] ?? when[i], value]]);
      line(corners.map((corner) => corner[0]), corners.map((corner) => corner[1]), style);
    },
    band(when, [low, centre, high], colour, name) {
      const outline = [...points(when, low), ...points(when, high).reverse()];
      mark(inside, "polygon", { points: outline.join(" "), fill: colour, opacity: 0.22, class: name });
      line(when, centre, { stroke: colour, "stroke-width": 1.6 });
    },
  };
}

function drawDecision(svg, data, step) {
  svg.replaceChildren();
  const output = data.outputs[step.output];
  const all = output.truth.map((_, day) => day);
  const [past, last] = [all.slice(0, step.day + 1), all.length - 1];
  const later = { "stroke-dasharray": "4 3" };
  const upper = panel(svg, [step.day, last], [20, 170], output.top, output.factor, output.label);
  upper.band(past, output.belief, BELIEVED, "belief");
  if (step.output in step.bands) upper.band(step.days, step.bands[step.output], PLANNED, "forecast");
  upper.line(past, output.truth, { stroke: "black" });
  upper.line(all.slice(step.day), output.truth.slice(step.day), { stroke: "black", ...later });
  if (output.cap !== null) {
    upper.line([0, last], [output.cap, output.cap], { stroke: "black", "stroke-dasharray": "1 3" });
    mark(svg, "text", { x: RIGHT, y: upper.y(output.cap) - 4, "text-anchor": "end" }, "cap");
  }
  const alone = data.controls.length === 1;
  const lower = panel(svg, [step.day, last], [200, 275], 1, 1, data.controls[0] === "level" ? "Level" : "");
  const names = data.controls[0] !== "level" && mark(svg, "text", {});
  data.levels.forEach((levels, j) => {
    const stroke = alone ? "black" : CONTROLS[j];
    if (names) mark(names, "tspan", { fill: stroke, y: 194, ...(j ? { dx: 8 } : { x: LEFT }) }, data.controls[j]);
    lower.steps(step.changes, step.plan[j], { stroke: alone ? PLANNED : stroke, "stroke-width": 3, opacity: 0.6 });
    lower.steps(past, levels.slice(0, step.day), { stroke });
    lower.steps(all.slice(step.day), levels.slice(step.day), { stroke, ...later });
  });
  for (const day of ticks(last, 6)) mark(svg, "text", { x: upper.x(day), y: 291, "text-anchor": "middle" }, day);
  mark(svg, "text", { x: (LEFT + RIGHT) / 2, y: 307, "text-anchor": "middle" }, "Time (days)");
}

for (const box of document.querySelectorAll(".decision")) {
  const data = JSON.parse(box.querySelector("script").textContent);
  const slider = box.querySelector("input");
  const show = () => {
    const step = data.steps[slider.value];
    slider.ariaValueText = `day ${step.day}`;
    box.querySelector("output").textContent = step.reason;
    drawDecision(box.querySelector("svg"), data, step);
  };
  // It opens on the first decision that orders anything.
  slider.value = Math.max(data.steps.findIndex((step) => step.plan.some((levels) => levels[0] > 0)), 0);
  slider.addEventListener("input", show);
  show();
}
