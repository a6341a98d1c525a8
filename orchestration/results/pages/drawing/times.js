// Run time as people read it: in seconds for a short run, and otherwise as a day and a time on the clock.

const CLOCK_FROM = 1200;
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

const number = (value, digits = 7) => value.toLocaleString("en-US", {maximumSignificantDigits: digits});

// `step` is the finest difference that must show. A run starts at 00:00 on day 0.
function timeText(time, duration, step, gap = ", ") {
  if (duration < CLOCK_FROM || time < 0) return `${number(time, 12)} s`;
  const micros = Math.round(time * 1e6), whole = Math.floor(micros / 1e6), two = value => `${value}`.padStart(2, "0");
  let clock = `${two(Math.floor(whole / 3600) % 24)}:${two(Math.floor(whole / 60) % 60)}`;
  if (step < 60 || duration < DAY) clock += `:${two(whole % 60)}`;
  if (micros % 1e6) clock += (micros % 1e6 / 1e6).toFixed(6).replace(/^0|0+$/g, "");
  return duration < DAY ? clock : `day ${number(Math.floor(whole / DAY))}${step < DAY ? gap + clock : ""}`;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find(factor => factor * power >= least);
}

// The title and the ticks of a time axis: plain numbers for the whole run, and the clock once zoomed in.
function timeTicks(axis, [start, end], pixels) {
  const duration = axis.span[1], least = (end - start) / Math.max(pixels / 95, 2.5);
  const isPlain = duration < CLOCK_FROM || end - start >= duration - axis.span[0];
  let step = axis.size * roundStep(least / axis.size);
  if (!isPlain) step = least < 1 ? roundStep(least) : CLOCK_STEPS.find(each => each >= least) ?? DAY * roundStep(least / DAY);
  const first = Math.ceil(start / step), count = Math.floor(end / step) - first + 1;
  const tickvals = Array.from({length: count}, (_, index) => (first + index) * step);
  const ticktext = tickvals.map(time => isPlain ? number(time / axis.size, 12) : timeText(time, duration, step, "<br>"));
  return {tickvals, ticktext, title: {text: isPlain ? axis.label : duration < DAY ? "Time (h:min:s)" : "Time", standoff: 10}};
}
