// Replaces each still picture by a plot, and adds the controls that the plots share. Text only ever goes in as text.

const data = JSON.parse(document.getElementById("data").textContent), decoded = new Map();

function numbers(index) {
  if (!decoded.has(index)) {
    const [origin, scale, text] = data.arrays[index], binary = atob(text), bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    const values = new Float64Array(new Float32Array(bytes.buffer));
    for (let i = 0; i < values.length; i++) values[i] = origin + scale * values[i];
    decoded.set(index, values);
  }
  return decoded.get(index);
}

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

const page = {
  heat: data.heat,
  plots: [],
  // The scenarios and the entries of legends that are switched off, and the step whose prediction alone is shown.
  hidden: new Set(),
  step: null,
  tipElement: make("div", { id: "tip", hidden: true }),
  reset: make("button", { id: "reset", hidden: true, onclick: () => page.plots.forEach(plot => page.zoom(plot, null)) }, "Reset zoom"),

  shows(series) {
    return !this.hidden.has(series.scenario) && !this.hidden.has(series.name) && (series.step === null || this.step === null || series.step === this.step);
  },
  singlesOut(series) { return series.step !== null && series.step === this.step; },
  linked(plot) { return this.plots.filter(other => other === plot || (!other.chart.isPath && !plot.chart.isPath && other.chart.xLabel === plot.chart.xLabel)); },
  point(plot, value) { this.linked(plot).forEach(other => other.showCursor(value)); },

  zoom(plot, zoom) {
    const changed = this.linked(plot).filter(other => other.zoom !== zoom);
    changed.forEach(other => { other.zoom = zoom; });
    this.reset.hidden = this.plots.every(other => !other.zoom);
    this.redraw(changed);
  },

  // A plot that is out of sight waits until it comes near.
  redraw(plots = this.plots) {
    for (const plot of plots) {
      plot.isStale = !plot.isNear && !plot.isCheap;
      if (!plot.isStale) plot.draw();
    }
  },

  toggle(name) {
    if (!this.hidden.delete(name)) this.hidden.add(name);
    document.querySelectorAll(".legend span").forEach(entry => entry.setAttribute("aria-pressed", !this.hidden.has(nameOf(entry))));
    document.querySelectorAll("#scenarios input").forEach(box => { box.checked = !this.hidden.has(box.value); });
    this.redraw();
  },

  tip(event, lines) {
    const tip = Object.assign(this.tipElement, { hidden: !lines.length, textContent: lines.filter(Boolean).join("\n") });
    const beside = (at, size, room) => Math.max(0, at + 14 + size > room ? at - 14 - size : at + 14);
    tip.style.left = "0";
    tip.style.left = `${beside(event.clientX, tip.offsetWidth, document.documentElement.clientWidth)}px`;
    tip.style.top = `${beside(event.clientY, tip.offsetHeight, window.innerHeight)}px`;
  },

  add(element, chart) {
    const plot = new Plot(element, chart, this);
    plot.isCheap = chart.series.reduce((sum, series) => sum + series.x.length, chart.map?.values.length ?? 0) < 20000;
    this.plots.push(plot);
    new IntersectionObserver(entries => {
      plot.isNear = entries[entries.length - 1].isIntersecting;
      if (plot.isStale) this.redraw([plot]);
    }, { rootMargin: "400px" }).observe(element);
    new ResizeObserver(() => this.redraw([plot])).observe(element);
    return plot;
  },
};

// A scenario's entry may add a remark to its name.
const scenarios = [...new Set(data.charts.flatMap(chart => chart.series.map(series => series.scenario)))].filter(Boolean);
const nameOf = entry => scenarios.find(name => entry.textContent === `${name} (worst cost)`) ?? entry.textContent;

function addCharts() {
  for (const figure of document.querySelectorAll("figure[data-chart]")) {
    const chart = data.charts[figure.dataset.chart], element = make("div", { role: "img", ariaLabel: figure.firstChild.textContent });
    chart.series.forEach(series => Object.assign(series, { x: numbers(series.x), y: numbers(series.y) }));
    chart.band = chart.band?.map(numbers);
    if (chart.map) ["x", "y", "xEdges", "yEdges", "values"].forEach(key => { chart.map[key] = numbers(chart.map[key]); });
    figure.children[1].replaceWith(element);
    page.add(element, chart);
  }
  for (const entry of document.querySelectorAll(".legend span")) {
    const toggle = () => page.toggle(nameOf(entry));
    Object.assign(entry, { role: "button", tabIndex: 0, ariaPressed: "true", onclick: toggle, onkeydown: event => event.key === "Enter" && toggle() });
  }
  const help = "Point at a plot for its values, drag across it to zoom, and click a legend to hide a line.";
  document.querySelector(".charts")?.before(make("p", { className: "legend" }, help));
}

function addScenarioSwitches(slot) {
  const box = name => make("label", {}, make("input", { type: "checkbox", checked: true, value: name, onchange: () => page.toggle(name) }), ` ${name}`);
  slot.append(make("details", {}, make("summary", {}, "Choose the scenarios to show"), make("div", { className: "controls" }, ...scenarios.map(box))));
}

function addStepSlider(slot, steps) {
  const text = make("output", {}, "all steps"), slider = make("input", { type: "range", min: -1, max: steps.length - 1, value: -1 });
  slider.oninput = () => {
    const [step, time] = steps[slider.value] ?? [null];
    [page.step, text.textContent] = [step, step === null ? "all steps" : `step ${step}, at ${brief(time)}`];
    page.redraw();
  };
  slot.append(make("div", { className: "controls" }, make("label", {}, "Predictions of ", slider), text));
  document.querySelector(".charts").before(slot);
}

function addPathPlot(slot, { names, first, timeLabel, courses }) {
  const element = make("div", { role: "img", ariaLabel: "One signal against another" });
  const chart = { isPath: true, timeLabel, series: [], limits: [], marks: [], includes: [] };
  const [across, up] = first.map(chosen => make("select", { onchange: choose }, ...names.map((name, i) => make("option", { selected: i === chosen }, name))));
  const controls = make("div", { className: "controls" }, make("label", {}, "Up ", up), make("label", {}, "Across ", across));
  slot.append(make("h2", {}, "One signal against another"), controls, element);
  const plot = page.add(element, chart);
  function choose() {
    const column = (course, select) => numbers(course.columns[select.selectedIndex]);
    chart.series = courses.map(course => ({ ...course, step: null, times: numbers(course.times), x: column(course, across), y: column(course, up) }));
    [chart.xLabel, chart.yLabel, plot.zoom, plot.isCheap] = [across.value, up.value, null, chart.series[0].x.length < 5000];
    page.redraw([plot]);
  }
  choose();
}

document.body.append(page.tipElement, page.reset);
addCharts();
if (document.getElementById("scenarios") && scenarios.length > 1) addScenarioSwitches(document.getElementById("scenarios"));
if (data.steps?.length) addStepSlider(document.getElementById("steps"), data.steps);
if (data.paths) addPathPlot(document.getElementById("against"), data.paths);
