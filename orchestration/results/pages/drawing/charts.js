const drawn = new Map();  // each figure by its key, with the element that it is in as `place`
let zoomed = false, following = false;

async function relayout(figures, change) {
  following = true;
  await Promise.all(figures.map(figure => Plotly.relayout(figure.place, change(figure))));
  following = false;
}

// Zooming one figure zooms all that have the same horizontal axis.
function follow(source, change) {
  if (following || !Object.keys(change).some(key => key.includes("axis.range"))) return;
  zoomed = true;
  const alike = [...drawn.values()].filter(other => JSON.stringify(other.x) === JSON.stringify(source.x));
  const range = source.place.layout.xaxis.range;
  relayout(alike.filter(other => other !== source), () => ({"xaxis.range": [...range]}));
}

function zoomOut() {
  zoomed = false;
  relayout([...drawn.values()], ({x, y}) => ({"xaxis.range": [...x.span], "yaxis.range": [...y.span]}));
}

function newPlace(key) {
  const section = document.getElementById("charts").appendChild(document.createElement("section"));
  section.innerHTML = '<h2></h2><p></p><div class="figure"></div>';
  section.lastChild.id = key;
  return section.lastChild;
}

function axis({label, span, tick, log}) {
  return {
    type: log ? "log" : "linear", minorloglabels: "complete",
    title: {text: label, standoff: 10}, range: [...span], dtick: tick ?? undefined, automargin: true, zeroline: false,
    ticks: "outside", tickcolor: "#ccd", exponentformat: "none", separatethousands: true, hoverformat: ".5~g",
  };
}

// Draws these figures in place of those that are there. Users' text goes in as text only.
async function show(figures) {
  if (figures.map(figure => figure.key).join() !== [...drawn.keys()].join()) {
    drawn.forEach(figure => Plotly.purge(figure.place));
    drawn.clear();
    document.getElementById("charts").replaceChildren();
  }
  for (const figure of figures) {
    const known = drawn.get(figure.key), place = known?.place ?? newPlace(figure.key);
    place.parentNode.querySelector("h2").textContent = figure.title;
    place.parentNode.querySelector("p").textContent = figure.note;
    await Plotly.react(place, figure.data, {
      font: {family: "system-ui, sans-serif", size: 13, color: "#222"},
      margin: {l: 80, r: 20, t: 52, b: 45},
      xaxis: axis(figure.x),
      yaxis: axis(figure.y),
      legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal"},
      showlegend: true,
      uirevision: figure.key,  // a curve that the reader has hidden stays hidden
    }, {
      responsive: true,
      displaylogo: false,
      displayModeBar: true,
      doubleClick: false,
      modeBarButtons: [["toImage", "zoom2d", "pan2d", {name: "Zoom out", icon: Plotly.Icons.home, click: zoomOut}]],
      toImageButtonOptions: {format: "svg", filename: figure.key},
    });
    drawn.set(figure.key, {...figure, place});
    if (!known) {
      place.on("plotly_relayout", change => follow(drawn.get(figure.key), change));
      place.on("plotly_doubleclick", zoomOut);
    }
    await new Promise(resume => setTimeout(resume));  // the verdict can be read meanwhile
  }
  document.body.dataset.drawn = drawn.size;
}

show(JSON.parse(document.getElementById("figures").textContent));
