// Under the pointer: the time, and every curve's recorded value then. Users' text goes in as text only.

const tip = document.body.appendChild(Object.assign(document.createElement("div"), {id: "tip", hidden: true}));

function nearestRow(curves, at) {
  const near = curves.flatMap(({x}) => [x[rowAt(x, at)], x[rowAt(x, at) + 1]]).filter(Number.isFinite);
  return near.reduce((best, each) => Math.abs(each - at) < Math.abs(best - at) ? each : best, near[0] ?? at);
}

// A curve that is recorded less often gives its latest row.
function reading(figure, curve, at) {
  const row = rowAt(curve.x, at), isLone = curve.dash === "points" || row === curve.x.length - 1;
  if (row < 0 || (isLone && at > curve.x[row] + curve.window)) return "";
  const values = (curve.low ? [curve.low, curve.high] : [curve.y]).map(column => column[row]);
  if (values.some(Number.isNaN)) return "";
  const range = curve.window ? ` in that ${new Map(figure.windows).get(curve.window)}` : "";
  return `${values.map(value => number(value, 6)).join(" to ")} ${figure.y.unit === "no unit" ? "" : figure.y.unit}${range}`;
}

function hover(figure, event) {
  const frame = figure.place.querySelector(".nsewdrag").getBoundingClientRect();
  const {clientX: left, clientY: top} = event, [start, end] = figure.place.layout.xaxis.range;
  tip.hidden = figure.estimates.length || left < frame.left || left > frame.right || top < frame.top || top > frame.bottom;
  if (tip.hidden) return;
  const curves = figure.curves.filter(curve => !curve.level && !figure.hiddenNames.has(curve.name));
  const pointed = start + (end - start) * (left - frame.left) / frame.width;
  const at = nearestRow(curves.filter(curve => !curve.window), pointed), {time, span, title, unit} = figure.x;
  const table = document.createElement("table");
  table.createCaption().textContent = time ? timeText(at, span[1], at % 60 ? 1 : 60) : `${title} ${number(at, 6)} ${unit}`;
  if (time && span[1] >= CLOCK_FROM) table.caption.append(` (${number(at, 12)} s)`);
  for (const curve of curves) {
    const text = reading(figure, curve, at), isShading = curve.low && !curve.window && !curve.legend;
    if (!text) continue;
    const row = table.insertRow();
    Object.assign(row.insertCell(), {textContent: curve.dash ? "━" : "▒"}).style.color = themed(curve.colour);
    row.insertCell().textContent = isShading ? `${curve.name}, shaded` : curve.name;
    row.insertCell().textContent = text;
  }
  tip.replaceChildren(table);
  const beside = left + 16 + tip.offsetWidth < innerWidth ? left + 16 : left - 16 - tip.offsetWidth;
  tip.style.left = `${Math.max(beside, 4)}px`;
  tip.style.top = `${Math.max(Math.min(top + 16, innerHeight - tip.offsetHeight - 4), 4)}px`;
}

addEventListener("scroll", () => tip.hidden = true);
