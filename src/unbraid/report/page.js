"use strict";
// All text is set through textContent, so no name is ever read as markup.
const data = JSON.parse(document.getElementById("data")?.textContent ?? "{}");
const profiles = new Map(data.profiles?.proteins);

// The searchable table.
const browser = document.getElementById("browser");
if (browser) {
  const SHOWN = 100;
  const { tables } = data;
  const input = browser.querySelector("input");
  const buttons = [...browser.querySelectorAll("button")];
  let current = tables[0];

  const cellText = (value) =>
    value === null ? "" : typeof value !== "number" ? value
      : value !== 0 && (value >= 1e6 || value < 1e-3) ? value.toExponential(2) : value.toLocaleString("en");

  const sortBy = (column) => {
    const sign = current.sorted === column ? -1 : 1;
    current.sorted = sign > 0 ? column : undefined;
    current.rows.sort(({ [column]: a }, { [column]: b }) =>
      a === null || b === null ? (a === null) - (b === null) : sign * (typeof a === "number" ? b - a : a.localeCompare(b)));
    draw();
  };

  const draw = () => {
    const words = input.value.toLowerCase().split(/\s+/).filter(Boolean);
    const rows = current.rows.filter((row) => {
      row.text ??= row.filter((value) => typeof value === "string").join(" ").toLowerCase();
      return words.every((word) => row.text.includes(word));
    });
    const table = document.createElement("table");
    const head = table.createTHead().insertRow();
    current.header.forEach((name, column) =>
      head.append(Object.assign(document.createElement("th"), { textContent: name, onclick: () => sortBy(column) })));
    const body = table.createTBody();
    for (const row of rows.slice(0, SHOWN)) {
      const line = body.insertRow();
      if (current === tables[0] && profiles.size) Object.assign(line, { className: "linked", onclick: () => choose(row[0], true) });
      row.forEach((value) => Object.assign(line.insertCell(), { textContent: cellText(value), title: cellText(value) }));
    }
    browser.querySelector(".scroll").replaceChildren(table);
    browser.querySelector("output").textContent =
      rows.length.toLocaleString("en") + " found" + (rows.length > SHOWN ? `; the first ${SHOWN} are shown` : "");
    buttons.forEach((button, at) => button.setAttribute("aria-pressed", tables[at] === current));
  };

  buttons.forEach((button, at) => (button.onclick = () => { current = tables[at]; draw(); }));
  input.oninput = draw;
  draw();
}

// The volcano plot, its table, and a protein's profile. Choosing a protein in one shows it in all.
const shape = (parent, tag, attributes, text) => {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return node;
};

const ticks = (low, high) => {
  const unit = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = unit * [1, 2, 5, 10].find((size) => (high - low) / (unit * size) <= 6);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => +((first + at) * step).toPrecision(6));
};

const axes = (holder, width, [left, right], [bottom, top], xLabel, yLabel) => {
  holder.replaceChildren();
  const svg = shape(holder, "svg", { viewBox: `0 0 ${width} 240`, role: "img", "aria-label": `${yLabel} by ${xLabel}` });
  const x = (value) => 46 + ((width - 56) * (value - left)) / (right - left);
  const y = (value) => 200 - (188 * (value - bottom)) / (top - bottom);
  for (const value of ticks(bottom, top)) {
    shape(svg, "path", { class: "grid", d: `M46 ${y(value)}H${width - 10}` });
    shape(svg, "text", { x: 40, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  shape(svg, "path", { class: "base", d: `M46 200H${width - 10}` });
  shape(svg, "text", { class: "axis", x: width / 2 + 18, y: 234, "text-anchor": "middle" }, xLabel);
  shape(svg, "text", { class: "axis", x: -106, y: 12, "text-anchor": "middle", transform: "rotate(-90)" }, yLabel);
  return { svg, x, y };
};

const drawProfile = (holder, group) => {
  const { samples } = data.profiles;
  const logs = profiles.get(group)?.map((value) => value && Math.log2(value));
  if (!logs) return holder.replaceChildren(`${group} has no profile in this page.`);
  const seen = logs.filter((value) => value !== null);
  const width = holder.closest(".span3") ? 1200 : 400;
  const range = [Math.min(...seen) - 1, Math.max(...seen) + 0.5];
  const { svg, x, y } = axes(holder, width, [-0.7, samples.length - 0.3], range, group, "log2 quantity");
  samples.forEach(([name, condition, fill], at) => {
    const mark = logs[at] === null
      ? shape(svg, "path", { d: `M${x(at) - 3} 191l6 6m0 -6l-6 6`, stroke: fill })
      : shape(svg, "circle", { cx: x(at), cy: y(logs[at]), r: samples.length > 60 ? 2 : 4, fill });
    shape(mark, "title", {}, condition ? `${name} (${condition})` : name);
    if (condition !== samples[at - 1]?.[1] && condition)
      shape(svg, "text", { x: x(at) - 4, y: 215, style: `fill:${fill}` }, condition);
    else if (!condition && samples.length * 60 < width)
      shape(svg, "text", { x: x(at), y: 215, "text-anchor": "middle" }, name.slice(-9));
  });
};

const volcano = document.getElementById("volcano");
let marks = new Map();

function choose(group, scroll) {
  document.querySelectorAll(".profile").forEach((holder) => drawProfile(holder, group));
  document.querySelectorAll(".chosen").forEach((node) => node.classList.remove("chosen"));
  const { point, line } = marks.get(group) ?? {};
  point?.classList.add("chosen");
  point?.parentNode.append(point);
  line?.classList.add("chosen");
  if (line && scroll) line.closest(".scroll").scrollTop = line.offsetTop - 60;
}

const drawVolcano = ({ name, rows }) => {
  const height = (p) => -Math.log10(Math.max(p, 1e-300));
  const tested = rows.filter((row) => row[3] !== null);
  const reach = 1.08 * tested.reduce((most, row) => Math.max(most, Math.abs(row[2])), 1);
  const top = 1.08 * tested.reduce((most, row) => Math.max(most, height(row[3])), 2);
  const { svg, x, y } = axes(volcano.querySelector(".plot"), 400, [-reach, reach], [0, top], `log2 of ${name}`, "-log10 p");
  for (const value of ticks(-reach, reach)) shape(svg, "text", { x: x(value), y: 215, "text-anchor": "middle" }, value);
  const table = document.createElement("table");
  const head = table.createTHead().insertRow();
  for (const title of ["Protein group", "Gene", "log2 ratio", "q-value", "Only in"])
    head.append(Object.assign(document.createElement("th"), { textContent: title }));
  const body = table.createTBody();
  marks = new Map();
  for (const [group, genes, ratio, p, q, only] of rows) {
    const line = body.appendChild(document.createElement("tr"));
    for (const text of [group, genes, ratio?.toFixed(2), q < 1e-3 ? q?.toExponential(1) : q.toPrecision(2), only]) line.insertCell().textContent = text ?? "";
    line.onclick = () => choose(group);
    let point;
    if (p !== null) {
      const fill = q > 0.05 ? "#9aa5b1" : ratio > 0 ? "#d55e00" : "#0072b2";
      point = shape(svg, "circle", { cx: x(ratio), cy: y(height(p)), r: 2.5, fill });
      shape(point, "title", {}, `${group} ${genes}`);
      point.onclick = () => choose(group, true);
    }
    marks.set(group, { point, line });
  }
  document.getElementById("compared").replaceChildren(table);
  const changed = tested.filter((row) => row[4] <= 0.05).length;
  volcano.querySelector("output").textContent = `${changed.toLocaleString("en")} changed`;
  if (rows.length) choose(rows[0][0]);
};

if (volcano) {
  const select = volcano.querySelector("select");
  data.comparisons.forEach(({ name }) => select.add(new Option(name)));
  select.onchange = () => drawVolcano(data.comparisons[select.selectedIndex]);
  select.onchange();
} else if (profiles.size) choose(profiles.keys().next().value);
