// A curve's rows, and which points stand for them in a view. A curve has `x`, and `y` or `low` and `high`.
// One whose rows did not fit in the page has a `window`, and its values are the mean and the range in each.

const MOST_ROWS = 2000;  // in a view, that are all drawn
const MOST_WINDOWS = 400, DAY = 86400;

// The reverse of `Columns.add` in packing.py.
async function unpack({rows, width, places, packed}) {
  const text = atob(packed), deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float64Array(rows), scale = 10 ** Math.abs(places);
  for (let row = 0, sum = 0; row < rows; row++) {
    let code = 0;
    for (let byte = width - 1; byte >= 0; byte--) code = 256 * code + bytes[byte * rows + row];
    if (code) sum += code % 2 ? (code - 1) / 2 : -code / 2;
    values[row] = !code ? NaN : places < 0 ? sum * scale : sum / scale;
  }
  return values;
}

// The last row at or before `at`, or -1.
function rowAt(x, at) {
  let low = -1, high = x.length;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (x[middle] <= at) low = middle; else high = middle;
  }
  return low;
}

// With the nearest row beyond each end, so that the curve reaches the frame.
function within(curve, [start, end]) {
  const first = Math.max(rowAt(curve.x, start), 0), last = rowAt(curve.x, end) + 2;
  const cut = name => curve[name]?.subarray(first, last);
  return {...curve, x: cut("x"), y: cut("y"), low: cut("low"), high: cut("high")};
}

// Calls `visit` with the first row, the row after the last, and the start of each stretch of `size` that has rows.
function eachStretch(x, size, visit) {
  for (let from = 0, to = 0; from < x.length; from = to) {
    const index = Math.floor(x[from] / size);
    while (to < x.length && Math.floor(x[to] / size) === index) to++;
    visit(from, to, index * size);
  }
}

// Of the rows in each pixel: the first, the last, the lowest, the highest, and a gap with its edges.
// A line through these covers the same pixels as one through all the rows.
function thinned(curve, pixel) {
  const {x, y} = curve, rows = [];
  eachStretch(x, pixel, (from, to) => {
    let low = from, high = from, gap = -1;
    for (let row = from; row < to; row++) {
      if (Number.isNaN(y[row])) gap = gap < 0 ? row : gap;
      else {
        if (!(y[low] <= y[row])) low = row;
        if (!(y[high] >= y[row])) high = row;
      }
    }
    const edges = gap < 0 ? [] : [Math.max(gap - 1, from), gap, Math.min(gap + 1, to - 1)];
    rows.push(...[...new Set([from, low, high, ...edges, to - 1])].sort((a, b) => a - b));
  });
  return {...curve, x: rows.map(row => x[row]), y: rows.map(row => y[row])};
}

// A band of the lowest and the highest value in each stretch of `size`.
function ranges(curve, size) {
  const lows = curve.low ?? curve.y, highs = curve.high ?? curve.y, x = [], low = [], high = [];
  eachStretch(curve.x, size, (from, to) => {
    let lowest = NaN, highest = NaN;
    for (let row = from; row < to; row++) {
      if (!(lowest <= lows[row]) && !Number.isNaN(lows[row])) lowest = lows[row];
      if (!(highest >= highs[row]) && !Number.isNaN(highs[row])) highest = highs[row];
    }
    if (curve.dash === "points" && curve.x[from] > x.at(-1) + size / 2) [x, low, high].forEach(each => each.push(NaN));
    x.push(curve.x[from], curve.x[to - 1] + curve.window);
    low.push(lowest, lowest);
    high.push(highest, highest);
  });
  return {...curve, x, low, high, y: undefined};
}

function means(curve, size) {
  const x = [], y = [];
  eachStretch(curve.x, size, (from, to, start) => {
    if (from && to === curve.x.length && curve.x[to - 1] === start) return;  // the run's last instant alone is no mean
    let sum = 0, count = 0;
    for (let row = from; row < to; row++) if (!Number.isNaN(curve.y[row])) sum += curve.y[row], count++;
    x.push((curve.x[from] + curve.x[to - 1] + curve.window) / 2);
    y.push(sum / count);
  });
  return {...curve, x, y, low: undefined, high: undefined};
}

// Whether the curve's ups and downs would fill a chart of this height with a solid block.
function swingsTooFast(curve, length, height) {
  if (curve.dash === "points" || curve.x.length <= MOST_ROWS) return false;
  return [curve.y, curve.low, curve.high].some(values => {
    let travel = 0;
    for (let row = 1; row < values?.length; row++) travel += Math.abs(values[row] - values[row - 1]) || 0;
    return travel / height > (length > 30 * DAY ? 5 : 300);
  });
}

// The lines and the bands to draw over `span`, and a `note` wherever they are not simply the rows.
function view(figure, span, pixels) {
  const length = span[1] - span[0], names = new Map(figure.windows), drawn = [], notes = new Set();
  const curves = figure.curves.map(curve => within(curve, span));
  const height = figure.y.span[1] - figure.y.span[0];
  const merged = figure.x.time && curves.some(curve => swingsTooFast(curve, length, height));
  const fitting = [...names.keys()].find(size => size * MOST_WINDOWS >= length) ?? Math.max(...names.keys());
  for (const curve of curves) {
    const size = Math.max(merged ? fitting : 0, curve.window);
    if (curve.level) drawn.push(curve);
    else if (curve.window || (merged && curve.dash !== "points")) {
      const hasMean = curve.y && length > 50 * size;
      if (!hasMean || curve.envelope) drawn.push({...ranges(curve, size), legend: curve.legend && !hasMean});
      if (hasMean) drawn.push(means(curve, size));
      const window = names.get(size);
      notes.add(hasMean || (merged && !curve.window)
        ? `Lines are means over each ${window}, and shading is the range within it.`
        : `Shading is the range within each ${window}.`);
    } else if (curve.x.length <= MOST_ROWS) drawn.push(curve);
    else {
      drawn.push(curve.y ? thinned(curve, length / pixels) : ranges(curve, length / pixels));
      if (!merged) notes.add("Each pixel shows the range of its rows.");
    }
  }
  const coarse = [...new Set(curves.filter(curve => curve.window).map(curve => curve.name))];
  if (coarse.length) {
    const which = coarse.length > 3 ? `${coarse[0]} and ${coarse.length - 1} more` : coarse.join(" and ");
    notes.add(`This page is too large to hold the rows of ${which}. Run.plot(name, span_s=…) draws them.`);
  } else if (notes.size) notes.add("Zoom in to see the rows.");
  return {drawn, merged, note: [...notes].join(" ")};
}
