// Draws the figures with Plotly, and again from their rows whenever the reader zooms.

const figures = new Map();  // by key, each with the element that it is in as `place`
const dark = matchMedia("(prefers-color-scheme: dark)");
const MARKED_UP_TO = 60;  // rows in a view, that each get a dot
let zoomed = false, turn = 0;

const style = name => getComputedStyle(document.body).getPropertyValue(name).trim();
const themed = colour => dark.matches ? {"#222222": style("--ink"), "#0072B2": style("--blue")}[colour] ?? colour : colour;
const plain = text => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");  // Plotly reads markup in names
const wrapped = (text, letters) => (text.match(RegExp(`.{1,${letters}}(\\s|$)|.{${letters}}`, "gu")) ?? []).map(plain).join("<br>");

// Plotly puts the names in one row if they fit, and otherwise in columns as wide as the widest.
function legendHeight(named, letters) {
  const widths = named.map(({name}) => name.length + 7), widest = Math.max(...widths), room = letters + 7;
  if (widths.reduce((sum, each) => sum + each, 0) <= room) return 20;
  return Math.min(20 * Math.ceil(widths.length / Math.max(Math.floor(room / widest), 1)) * Math.ceil(widest / room), 320);
}

// A closed shape for each stretch between gaps, as Plotly would fill across them.
function bandTrace({x, low, high, colour}) {
  const xs = [], ys = [];
  for (let from = 0, to = 0; from < x.length; from = ++to) {
    while (to < x.length && !Number.isNaN(low[to] + high[to])) to++;
    for (let row = from; row < to; row++) xs.push(x[row]), ys.push(low[row]);
    for (let row = to - 1; row >= from; row--) xs.push(x[row]), ys.push(high[row]);
    if (to > from) xs.push(NaN), ys.push(NaN);
  }
  // The outline keeps a dip visible that is thinner than a pixel.
  const line = {color: `${themed(colour)}73`, width: 0.6};
  return {x: xs, y: ys, mode: "lines", line, fill: "toself", fillcolor: `${themed(colour)}33`};
}

function lineTrace({x, y, colour, dash, width, level}, isMarked) {
  const color = themed(colour), points = {x: Array.from(x), y: Array.from(y)};
  if (dash === "points") return {...points, mode: "markers", marker: {color, size: 3 * width}};
  const mode = isMarked && !level && x.length <= MARKED_UP_TO ? "lines+markers" : "lines";
  return {...points, mode, line: {color, width, dash, simplify: false}, marker: {color, size: width + 3}};
}

function estimatesTrace(figure, {name, x, y, x_error, y_error, colour, joined, shape}) {
  const color = themed(colour), bars = array => ({array, color, thickness: 1.2, width: 3});
  const text = (axis, value, error) => axis.names[value] ?? `${number(value, 5)}${error ? ` ± ${number(error, 2)}` : ""} ${axis.unit}`;
  const lines = (at, i) => [name, `${figure.x.title}: ${text(figure.x, at, x_error[i])}`, `${figure.y.title}: ${text(figure.y, y[i], y_error[i])}`];
  return {
    x, y, error_x: bars(x_error), error_y: bars(y_error), mode: joined ? "lines+markers" : "markers",
    line: {color}, marker: {color, size: 8, symbol: ["circle", "square", "diamond", "triangle-up"][shape % 4]},
    hoverinfo: "text", hovertext: x.map((at, i) => at === null || y[i] === null ? "" : lines(at, i).map(plain).join("<br>")),
  };
}

function axis({label, tick, log, names}, span) {
  return {
    type: log ? "log" : "linear", minorloglabels: "complete", range: log ? span.map(Math.log10) : [...span],
    title: {text: plain(label), standoff: 10}, dtick: tick ?? undefined, automargin: true, zeroline: false,
    ticks: "outside", tickcolor: style("--rule"), gridcolor: style("--rule"), exponentformat: "none", separatethousands: true,
    ...names.length && {tickvals: [...names.keys()], ticktext: names.map(name => wrapped(name, 20))},
  };
}

// The vertical range that suits what is drawn.
function fitted({span, least, log}, drawn) {
  let low = Infinity, high = -Infinity;
  for (const values of drawn.flatMap(curve => [curve.y, curve.low, curve.high])) {
    for (const value of values ?? []) if (!Number.isNaN(value)) low = Math.min(low, value), high = Math.max(high, value);
  }
  if (log || low > high) return span;
  const half = 0.55 * (Math.max(high - low, least, 1e-3 * Math.max(-low, high)) || 1);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

// `figure.zoom` has the spans that the reader has chosen, if any.
async function draw(figure) {
  const {place, zoom} = figure, span = zoom.x ?? figure.x.span, isNarrow = place.clientWidth < 600;
  const {drawn, merged, note} = view(figure, span, place.clientWidth);
  const letters = Math.floor((place.clientWidth - 110) / (isNarrow ? 6.5 : 7.5));  // in a row of the legend
  const fits = !figure.estimates.length && (zoom.x || merged);
  const height = zoom.y ?? (fits ? fitted(figure.y, drawn.filter(curve => !(zoom.x && curve.level))) : figure.y.span);
  const traces = [...drawn.filter(curve => !curve.y), ...drawn.filter(curve => curve.y)].map(curve => ({
    ...curve.y ? lineTrace(curve, zoom.x && !note) : bandTrace(curve),
    name: wrapped(curve.name, letters), legendgroup: curve.name, showlegend: curve.legend, hoverinfo: "skip",
    visible: figure.hiddenNames.has(curve.name) ? "legendonly" : true,
  }));
  place.parentNode.querySelector("h2").textContent = figure.title;
  place.parentNode.querySelector("p").textContent = figure.note;
  place.nextSibling.textContent = note;
  const legend = legendHeight([...drawn.filter(curve => curve.legend), ...figure.estimates], letters);
  place.style.height = `${310 + legend}px`;
  await Plotly.react(place, [...traces, ...figure.estimates.map(each => ({...estimatesTrace(figure, each), name: wrapped(each.name, letters)}))], {
    font: {family: "system-ui, sans-serif", size: isNarrow ? 11 : 13, color: style("--ink")},
    paper_bgcolor: style("--paper"), plot_bgcolor: style("--paper"), height: place.clientHeight,
    margin: {l: isNarrow ? 50 : 80, r: isNarrow ? 14 : 24, t: 32 + legend, b: 45},
    xaxis: {...axis(figure.x, span), ...figure.x.time && timeTicks(figure.x, span, place.clientWidth)},
    yaxis: axis(figure.y, height),
    legend: {orientation: "h", x: 0, maxheight: 0.55, y: 1, yanchor: "bottom", traceorder: "normal"},
    showlegend: true, hovermode: figure.estimates.length ? "closest" : false, dragmode: place.layout?.dragmode,
  }, {
    displaylogo: false,
    displayModeBar: true,
    doubleClick: false,
    showTips: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", {name: "Zoom out", icon: Plotly.Icons.home, click: zoomOut}]],
    toImageButtonOptions: {format: "svg", filename: figure.key},
  });
}

const breathe = () => new Promise(resume => setTimeout(resume));  // the page can be read meanwhile

// Those nearest to the reader's eye come first. A later call takes over.
async function redraw() {
  const own = ++turn, distance = ({place}) => Math.abs(place.getBoundingClientRect().top - innerHeight / 3);
  document.body.dataset.busy = "";
  for (const figure of [...figures.values()].sort((a, b) => distance(a) - distance(b))) {
    await breathe();
    if (own !== turn) return;
    if (figure.place.isConnected) await draw(figure);
  }
  delete document.body.dataset.busy;
}

// Zooming one figure zooms all that have the same horizontal axis.
function follow(source, change) {
  const moved = name => Object.keys(change).some(key => key.startsWith(`${name}axis.range`));
  if (!moved("x") && !moved("y")) return;
  const {xaxis, yaxis} = source.place.layout, same = axis => JSON.stringify([axis.label, axis.span]);
  for (const other of figures.values()) {
    if (moved("x") && same(other.x) === same(source.x)) other.zoom = {x: [...xaxis.range]};
  }
  if (moved("y")) source.zoom.y = yaxis.range.map(end => source.y.log ? 10 ** end : end);
  zoomed = true;
  redraw();
}

function zoomOut() {
  zoomed = false;
  figures.forEach(figure => figure.zoom = {});
  redraw();
}

function newPlace(key) {
  const section = document.getElementById("charts").appendChild(document.createElement("section"));
  section.innerHTML = '<h2></h2><p></p><div class="figure"></div><p class="view"></p>';
  return Object.assign(section.querySelector(".figure"), {id: key});
}

function listen(place, key) {
  place.on("plotly_relayout", change => follow(figures.get(key), change));
  place.on("plotly_doubleclick", zoomOut);
  place.on("plotly_restyle", () => {  // a curve that the reader has hidden stays hidden
    figures.get(key).hiddenNames = new Set(place.data.filter(each => each.visible === "legendonly").map(each => each.legendgroup));
  });
  for (const kind of ["pointermove", "pointerdown"]) place.addEventListener(kind, event => hover(figures.get(key), event));
  place.addEventListener("pointerleave", event => tip.hidden ||= event.pointerType === "mouse");
}

// Draws what `drawing` in in_browser.py gives, in place of the figures that are there.
async function show(drawing) {
  if (drawing.figures.map(figure => figure.key).join() !== [...figures.keys()].join()) {
    figures.forEach(figure => Plotly.purge(figure.place));
    figures.clear();
    document.getElementById("charts").replaceChildren();
  }
  const columns = [];
  for (const given of drawing.figures) {
    for (const curve of given.curves) {
      for (const [name, place] of Object.entries(curve.columns)) curve[name] = columns[place] ??= await unpack(drawing.columns[place]);
    }
    const known = figures.get(given.key), place = known?.place ?? newPlace(given.key);
    const figure = {...given, place, windows: drawing.windows, zoom: {}, hiddenNames: known?.hiddenNames ?? new Set()};
    figure.zoom.x = [...figures.values()].find(other => other.x.time && figure.x.time)?.zoom.x;
    await draw(figure);
    figures.set(figure.key, figure);
    if (!known) listen(place, figure.key);
    await breathe();
  }
  document.body.dataset.drawn = figures.size;
}

let width = innerWidth;
addEventListener("resize", () => width !== (width = innerWidth) && redraw());
dark.addEventListener("change", redraw);
show(JSON.parse(document.getElementById("figures").textContent));
