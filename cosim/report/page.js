// Draws the charts that page.py lists, each into its own figure.
"use strict";

const AXIS = {
  gridcolor: "#e5e7eb", linecolor: "#6b7280", showline: true, ticks: "outside", zeroline: false,
  automargin: true, exponentformat: "e", separatethousands: true, title: { standoff: 10 },
};
const TEMPLATE = {
  data: { scatter: [{ mode: "lines" }] },
  layout: {
    font: { family: "Helvetica, Arial, sans-serif", size: 13, color: "#111827" },
    margin: { l: 72, r: 24, t: 36, b: 48 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
    showlegend: true,
    xaxis: AXIS,
    yaxis: AXIS,
  },
};
// Only these buttons: plotly's own set has one that uploads the data.
const CONFIG = {
  responsive: true, displaylogo: false, typesetMath: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
};

function unpack(key, value) {
  const encoded = value?.f4 ?? value?.f8;
  if (typeof encoded !== "string") return value;
  const bytes = Uint8Array.from(atob(encoded), (letter) => letter.charCodeAt(0));
  const numbers = new ("f4" in value ? Float32Array : Float64Array)(bytes.buffer);
  return Array.from(numbers, (number) => (Number.isFinite(number) ? number : null));
}

// As text, because plotly shifts numbers on a date axis by the reader's time zone.
function clock(seconds, shifts = [[0, Date.UTC(2001, 0, 1) / 1000]]) {
  const [, added] = shifts.findLast(([from]) => from <= seconds) ?? shifts[0];
  return new Date(Math.round(1000 * (seconds + added))).toISOString().slice(0, -1);
}

function draw(plot, chart, view) {
  const traces = JSON.parse(JSON.stringify(chart.views[view] ?? []), unpack);
  if (chart.layout.xaxis?.type === "date") {
    traces.forEach((trace) => (trace.x = trace.x.map((seconds) => clock(seconds, chart.layout.meta.shifts))));
  }
  return Plotly.react(plot, traces, { ...structuredClone(chart.layout), template: TEMPLATE }, CONFIG);
}

const charts = JSON.parse(document.getElementById("charts").textContent);
const drawn = Array.from(document.querySelectorAll("figure"), (figure, number) => {
  const chart = charts[number], plot = figure.querySelector(".plot"), picker = figure.querySelector("select");
  picker?.addEventListener("change", () => draw(plot, chart, picker.selectedIndex));
  figure.closest("details")?.addEventListener("toggle", () => plot.offsetWidth && Plotly.Plots.resize(plot));
  for (const button of figure.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      const name = `${chart.title} ${picker?.value ?? ""}`.trim().toLowerCase().replace(/[^a-z0-9]+/g, "-");
      const size = { width: plot.offsetWidth, height: plot.offsetHeight, scale: button.value === "png" ? 3 : 1 };
      Plotly.downloadImage(plot, { format: button.value, filename: name, ...size });
    });
  }
  return draw(plot, chart, picker?.selectedIndex ?? 0);
});
Promise.all(drawn).then(() => (document.body.dataset.drawn = drawn.length));
