"use strict";
const OPTIONS = { displayModeBar: false, responsive: true, showTips: false };
// For each key: how much of the x axis stays in view, and by how much of it the view moves.
const KEYS = { "+": [0.6, 0], "=": [0.6, 0], "-": [1 / 0.6, 0], ArrowLeft: [1, -0.25], ArrowRight: [1, 0.25] };
const plots = [...document.querySelectorAll(".plot")];

const follow = (leader) => {
  const range = leader.layout.xaxis.range;
  for (const other of plots) {
    const isLinked = leader.dataset.group && other.dataset.group === leader.dataset.group;
    if (isLinked && other.layout && String(other.layout.xaxis.range) !== String(range))
      Plotly.update(other, {}, { "xaxis.range": [...range] });
  }
};

const draw = async (plot) => {
  const stored = () => JSON.parse(plot.nextElementSibling.textContent);
  const { data, layout } = stored();
  await Plotly.newPlot(plot, data, layout, OPTIONS);
  plot.on("plotly_relayout", () => follow(plot));
  plot.on("plotly_hover", ({ points }) => plot.classList.toggle("leads", Boolean(points[0].customdata)));
  plot.on("plotly_unhover", () => plot.classList.remove("leads"));
  plot.on("plotly_click", ({ points }) => points[0].customdata && location.assign(points[0].customdata));
  plot.onkeydown = async (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key === "0") {
      await Plotly.react(plot, stored().data, stored().layout, OPTIONS);
      follow(plot);
    } else if (event.key in KEYS) {
      event.preventDefault();
      const [kept, moved] = KEYS[event.key];
      const [low, high] = plot.layout.xaxis.range;
      const middle = (low + high) / 2 + moved * (high - low);
      const half = (kept * (high - low)) / 2;
      Plotly.relayout(plot, { "xaxis.range": [middle - half, middle + half] });
    }
  };
  const section = plot.closest("section");
  const filename = section.querySelector("h2").textContent.replace(/[^\w.-]+/g, "_");
  section.querySelector("button").onclick = () =>
    Plotly.downloadImage(plot, { format: "svg", filename, width: plot.clientWidth, height: plot.clientHeight });
};

document.onkeydown = (event) => {
  const search = document.querySelector("input[type=search]");
  if (event.key === "/" && event.target !== search) {
    event.preventDefault();
    search.select();
  }
};

Promise.all(plots.map(draw)).then(() => document.body.classList.add("drawn"));
