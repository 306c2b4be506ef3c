"use strict";
// One chart on a canvas. It draws at most four points for each column of pixels, however many it has.

const MARGIN = { top: 8, right: 14, bottom: 38 };
const FONT = "12px system-ui, sans-serif";
const LIMIT = [180, 35, 24];
const MOST_TIP_LINES = 9;
const MOST_LETTERS = 14;
const BAR_HEIGHT = 0.6;

const rgba = ([r, g, b], opacity = 1) => `rgba(${r},${g},${b},${opacity})`;

// The numbers are stored with about seven digits.
function brief(value, digits = 6, size = Math.abs(value)) {
  const rounded = Number(value.toPrecision(digits));
  return rounded === 0 || (size >= 1e-3 && size < 10 ** (digits + 1)) ? String(rounded) : rounded.toExponential();
}

// As many digits as it takes to tell values apart that differ by this much.
const digitsFor = (value, difference, least) =>
  Math.min(15, Math.max(least, Math.ceil(Math.log10(Math.abs(value) / difference)) + 1 || 0));

function ticks([low, high], count, isWhole) {
  const rough = (high - low) / count, decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(isWhole ? 1 : 0, decade * [1, 2, 5, 10].find(factor => factor * decade >= rough * 0.999));
  const values = [];
  for (let k = Math.ceil(low / step); k * step <= high && values.length < 50; k++) values.push(k * step);
  // The largest decides whether all of them have an exponent.
  const size = Math.max(...values.map(Math.abs));
  return values.map(value => [value, brief(value, digitsFor(value, step, 5), size)]);
}

// The first index whose value is not below `wanted`.
function bisect(values, wanted) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < wanted) low = middle + 1; else high = middle;
  }
  return low;
}

function widen(range, value) {
  if (Number.isFinite(value)) [range[0], range[1]] = [Math.min(range[0], value), Math.max(range[1], value)];
}

function padded([low, high], share, least = 0) {
  if (!(low <= high)) return [0, 1];
  const size = Math.max(Math.abs(low), Math.abs(high)), span = high - low;
  const margin = span < least ? (least - span) / 2 : span <= 1e-12 * size ? 0.05 * size || 1 : share * span;
  return [low - margin, high + margin];
}

class Plot {
  // `page` says which series are shown, and takes the zooms and the tips.
  constructor(element, chart, page) {
    Object.assign(this, { element, chart, page, zoom: null, canvas: document.createElement("canvas") });
    this.span = Object.assign(document.createElement("div"), { className: "span", hidden: true });
    element.className = "plot";
    element.append(this.canvas, this.span);
    const place = event => [event.clientX - element.getBoundingClientRect().left, event.clientY - element.getBoundingClientRect().top];
    let start = null;
    element.onpointerdown = event => {
      start = place(event);
      element.setPointerCapture(event.pointerId);
      page.tip(event, this.describe(...start));
    };
    element.onpointermove = event => {
      if (start) this.showSpan(start, place(event));
      else page.point(this, this.fromX(place(event)[0]));
      page.tip(event, start ? [] : this.describe(...place(event)));
    };
    element.onpointerup = event => {
      const [from, to] = [start, place(event)];
      [start, this.span.hidden] = [null, true];
      if (!from || Math.abs(to[0] - from[0]) < 6) return;
      const ordered = (a, b) => [Math.min(a, b), Math.max(a, b)];
      const x = ordered(this.fromX(from[0]), this.fromX(to[0])), y = ordered(this.fromY(from[1]), this.fromY(to[1]));
      if (x[1] - x[0] > 1e-12 * Math.abs(x[0])) page.zoom(this, { x, y: chart.isPath && y[1] > y[0] ? y : null });
    };
    element.onpointercancel = element.onpointerleave = event => {
      start = null;
      page.point(this, NaN);
      if (event.pointerType !== "touch" || event.type === "pointercancel") page.tip(event, []);
    };
    element.ondblclick = () => page.zoom(this, null);
  }

  toX(value) { return this.left + (value - this.x[0]) / (this.x[1] - this.x[0]) * this.width; }
  toY(value) { return MARGIN.top + (this.y[1] - value) / (this.y[1] - this.y[0]) * this.height; }
  fromX(pixel) { return this.x[0] + Math.min(1, Math.max(0, (pixel - this.left) / this.width)) * (this.x[1] - this.x[0]); }
  fromY(pixel) { return this.y[1] - (pixel - MARGIN.top) / this.height * (this.y[1] - this.y[0]); }
  scaled(value) { return this.chart.isLogarithmic ? Math.log10(value) : value; }

  showSpan([x0, y0], [x1, y1]) {
    const [top, height] = this.chart.isPath ? [Math.min(y0, y1), Math.abs(y1 - y0)] : [MARGIN.top, this.height];
    const sizes = { left: Math.min(x0, x1), width: Math.max(1, Math.abs(x1 - x0)), top, height };
    for (const side in sizes) this.span.style[side] = `${sizes[side]}px`;
    this.span.hidden = false;
  }

  showCursor(value) {
    if (this.x && value >= this.x[0] && value <= this.x[1] && !this.chart.isPath) this.showSpan([this.toX(value)], [this.toX(value)]);
    else this.span.hidden = true;
  }

  // The indices of a series that reach into the view.
  stretch({ x, style }) {
    if (this.chart.isPath || style === "dots") return [0, x.length];
    return [Math.max(0, bisect(x, this.x[0]) - 1), Math.min(x.length, bisect(x, this.x[1] + 1e-9 * (this.x[1] - this.x[0])) + 1)];
  }

  // Fits the axes to what is shown, and returns the limits that are near enough to it.
  fit(shown) {
    const { chart } = this, x = [Infinity, -Infinity], y = [Infinity, -Infinity];
    if (chart.map) {
      const ends = edges => [edges[0], edges[edges.length - 1]];
      [this.x, this.y] = [this.zoom?.x ?? padded(ends(chart.map.xEdges), 0), ends(chart.map.yEdges)];
      return [];
    }
    for (const series of shown) {
      if (chart.isPath || series.style === "dots") series.x.forEach(value => widen(x, value));
      else [series.x[0], series.x[series.x.length - 1]].forEach(value => widen(x, value));
    }
    this.x = this.zoom?.x ?? padded(x, chart.isPath || shown.some(series => series.style === "dots") ? 0.03 : 0);
    const edges = (chart.band ?? []).slice(1).map(edge => ({ x: chart.band[0], y: edge }));
    for (const series of [...shown, ...edges]) {
      const [first, end] = this.stretch(series), isClipped = chart.isPath || series.style === "dots";
      for (let i = first; i < end; i++) {
        if (!isClipped || (series.x[i] >= this.x[0] && series.x[i] <= this.x[1])) widen(y, this.scaled(series.y[i]));
      }
    }
    const reach = this.zoom ? 0.2 * (y[1] - y[0]) : Math.max(y[1] - y[0], 0.1 * Math.abs(y[1]));
    const limits = chart.limits.filter(limit => limit !== null).map(limit => this.scaled(limit)).filter(limit => limit >= y[0] - reach && limit <= y[1] + reach);
    [...limits, ...chart.includes].forEach(value => widen(y, value));
    this.y = this.zoom?.y ?? padded(y, 0.06, chart.isLogarithmic ? 2 : 0);
    return limits;
  }

  draw() {
    const { canvas, chart, element } = this, ratio = window.devicePixelRatio || 1, pen = canvas.getContext("2d");
    [canvas.width, canvas.height] = [element.clientWidth * ratio, element.clientHeight * ratio];
    pen.scale(ratio, ratio);
    this.shown = chart.series.filter(series => this.page.shows(series));
    const limits = this.fit(this.shown);
    this.drawAxes(pen);
    pen.save();
    pen.beginPath();
    pen.rect(this.left, MARGIN.top, this.width, this.height);
    pen.clip();
    if (chart.map) this.drawMap(pen, chart.map);
    if (chart.band) this.drawBand(pen, chart.band);
    const rule = (from, to, colour, dashes) => this.stroke(pen, colour, 1, dashes, () => { pen.moveTo(...from); pen.lineTo(...to); });
    chart.marks.forEach(mark => rule([this.toX(mark), MARGIN.top], [this.toX(mark), MARGIN.top + this.height], "#5a646e", [2, 5]));
    limits.forEach(limit => rule([this.left, this.toY(limit)], [this.left + this.width, this.toY(limit)], rgba(LIMIT), [10, 6]));
    this.shown.forEach(series => this.drawSeries(pen, series));
    pen.restore();
    Object.assign(element.dataset, { x: this.x.join(" "), y: this.y.join(" "), shown: this.shown.length });
  }

  stroke(pen, colour, width, dashes, trace) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "bevel" });
    pen.setLineDash(dashes);
    pen.beginPath();
    trace();
    pen.stroke();
  }

  drawAxes(pen) {
    const { chart, element } = this, yLabel = chart.map?.yLabel ?? chart.yLabel;
    Object.assign(pen, { font: FONT, fillStyle: "#3c4650", textBaseline: "middle" });
    this.height = element.clientHeight - MARGIN.top - MARGIN.bottom;
    const isWhole = chart.isLogarithmic || chart.map?.y.every(Number.isInteger);
    const yTicks = chart.rows?.length ? chart.rows.map((name, row) => [row, name.slice(0, MOST_LETTERS)])
      : ticks(this.y, this.height / 36, isWhole).map(([value, text]) => [value, chart.isLogarithmic ? `1e${value}` : text]);
    const widest = labels => Math.max(0, ...labels.map(([, text]) => pen.measureText(text).width));
    this.left = Math.max(46, widest(yTicks) + 10) + (yLabel ? 16 : 0);
    this.width = element.clientWidth - this.left - MARGIN.right;
    const xTicks = ticks(this.x, this.width / Math.max(56, widest(ticks(this.x, 8)) + 24)), bottom = MARGIN.top + this.height;
    this.stroke(pen, "#e6eaee", 1, [], () => {
      yTicks.forEach(([value]) => { pen.moveTo(this.left, this.toY(value)); pen.lineTo(this.left + this.width, this.toY(value)); });
      xTicks.forEach(([value]) => { pen.moveTo(this.toX(value), MARGIN.top); pen.lineTo(this.toX(value), bottom); });
    });
    this.stroke(pen, "#78828c", 1, [], () => { pen.moveTo(this.left, MARGIN.top); pen.lineTo(this.left, bottom); pen.lineTo(this.left + this.width, bottom); });
    pen.textAlign = "right";
    yTicks.forEach(([value, text]) => pen.fillText(text, this.left - 6, this.toY(value)));
    pen.textAlign = "center";
    xTicks.forEach(([value, text]) => pen.fillText(text, Math.min(this.toX(value), element.clientWidth - pen.measureText(text).width / 2), bottom + 12));
    pen.fillText(chart.xLabel, this.left + this.width / 2, bottom + 29);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText(yLabel ?? "", -MARGIN.top - this.height / 2, 8);
    pen.restore();
  }

  drawSeries(pen, series) {
    const [first, end] = this.stretch(series), { x, y, style, colour } = series;
    if (style === "dots" || x.length === 1) {
      const radius = x.length > 300 ? 1.5 : 3, taken = new Set();
      pen.fillStyle = rgba(colour, 0.7);
      for (let i = first; i < end; i++) {
        const [across, down] = [this.toX(x[i]), this.toY(this.scaled(y[i]))], pixel = Math.round(across) * 4096 + Math.round(down);
        if (taken.has(pixel)) continue;
        taken.add(pixel);
        pen.beginPath();
        pen.arc(across, down, radius, 0, 7);
        pen.fill();
      }
      return;
    }
    const isFaint = style === "faint" && !this.page.singlesOut(series), dashes = series.stripes ?? { limit: [10, 6], guide: [5, 4] }[style] ?? [];
    // A line that fills the plot is far quicker to draw as a hairline.
    const width = style === "bars" ? BAR_HEIGHT * (this.toY(0) - this.toY(1))
      : style === "line" && end - first < 4 * this.width ? 2 : style === "guide" ? 1.5 : 1;
    this.stroke(pen, rgba(colour, isFaint ? 0.3 : 1), width, dashes, () => this.trace(pen, series, first, end));
  }

  // Of the points in one column of pixels, only the first, the extremes and the last are joined.
  trace(pen, { x, y }, first, end) {
    let column = null;
    const finish = () => { if (column?.count > 1) [column.low, column.high, column.last].forEach(down => pen.lineTo(column.across, down)); };
    for (let i = first; i < end; i++) {
      const across = this.toX(x[i]), down = this.toY(this.scaled(y[i]));
      if (!Number.isFinite(across + down)) {
        finish();
        column = null;
      } else if (column && Math.abs(across - column.across) < 0.5) {
        Object.assign(column, { low: Math.min(column.low, down), high: Math.max(column.high, down), last: down, count: 2 });
      } else {
        finish();
        if (column) pen.lineTo(across, down); else pen.moveTo(across, down);
        column = { across, low: down, high: down, last: down, count: 1 };
      }
    }
    finish();
  }

  drawBand(pen, [x, low, high]) {
    const inside = [...x.keys()].filter(i => Number.isFinite(high[i] - low[i]));
    pen.fillStyle = "rgba(0,114,178,0.18)";
    pen.beginPath();
    inside.forEach(i => pen.lineTo(this.toX(x[i]), this.toY(low[i])));
    inside.reverse().forEach(i => pen.lineTo(this.toX(x[i]), this.toY(high[i])));
    pen.fill();
  }

  drawMap(pen, { xEdges, yEdges, values }) {
    const range = [Infinity, -Infinity], { heat } = this.page, columns = xEdges.length - 1;
    [values, this.chart.includes].forEach(all => all.forEach(value => widen(range, value)));
    const shades = Array.from({ length: 129 }, (_, k) => {
      const place = k / 128 * (heat.length - 1), below = Math.min(Math.floor(place), heat.length - 2);
      return rgba(heat[below].map((part, i) => Math.round(part + (place - below) * (heat[below + 1][i] - part))));
    });
    values.forEach((value, i) => {
      const [left, right] = [0, 1].map(side => Math.round(this.toX(xEdges[i % columns + side])));
      const [bottom, top] = [0, 1].map(side => Math.round(this.toY(yEdges[Math.floor(i / columns) + side])));
      if (!Number.isFinite(value) || left === right || top === bottom) return;
      pen.fillStyle = shades[Math.round(128 * (value - range[0]) / (range[1] - range[0])) || 0];
      pen.fillRect(left, top, right - left, bottom - top);
    });
  }

  // The lines of the tip for a place on the canvas.
  describe(across, down) {
    if (!this.x) return [];
    const { chart } = this, at = this.fromX(across);
    const written = (value, [low, high]) => brief(value, digitsFor(value, (high - low) / 1000, 6));
    if (chart.map) {
      const { x, y, xEdges, yEdges, values, yLabel } = chart.map;
      const [column, row] = [bisect(xEdges, at) - 1, bisect(yEdges, this.fromY(down)) - 1], value = values[row * x.length + column];
      if (!(column in x && row in y)) return [];
      return [`${chart.xLabel} = ${brief(x[column])}`, `${yLabel} = ${brief(y[row])}`, Number.isFinite(value) ? brief(value) : "none"];
    }
    const found = this.shown.map(series => this.nearest(series, across, down)).filter(Boolean).sort((a, b) => a.distance - b.distance);
    if (!found.length) return [];
    const label = ({ series }) => [series.scenario, series.name, series.step === null ? "" : `step ${series.step}`]
      .filter((word, i, all) => word && !all.slice(i + 1).some(later => later.startsWith(word)) && !all[0]?.startsWith(`${word}: `)).join(", ");
    const line = own => `${label(own) ? `${label(own)}: ` : ""}${own.series.style === "bars" ? "on" : chart.isLogarithmic ? brief(own.y) : written(own.y, this.y)}`;
    const [best] = found, head = `${chart.xLabel} = ${written(best.x, this.x)}`;
    if (chart.isPath) return [head, `${chart.yLabel} = ${written(best.y, this.y)}`, `${chart.timeLabel} = ${brief(best.series.times[best.index])}`, label(best)];
    const lines = found.filter(own => own.x === best.x && (own === best || own.series.step === null || this.page.singlesOut(own.series))).slice(0, MOST_TIP_LINES).map(line);
    const [low, high] = (chart.band ?? []).slice(1).map(y => this.nearest({ x: chart.band[0], y }, across, down));
    if (low && high) lines.push(`sample: ${brief(low.y, 4)} to ${brief(high.y, 4)}`);
    return [head, ...lines];
  }

  // A line's value under the pointer, or else the nearest of some points.
  nearest(series, across, down) {
    const { x, y } = series;
    let best = null;
    if (this.chart.isPath || series.style === "dots") {
      for (let i = 0; i < x.length; i++) {
        const distance = Math.hypot(this.toX(x[i]) - across, this.toY(this.scaled(y[i])) - down);
        if (distance < (best?.distance ?? Infinity)) best = { series, index: i, x: x[i], y: y[i], distance };
      }
      return best;
    }
    const at = this.fromX(across), after = bisect(x, at), before = Math.max(0, after - 1);
    if (after === x.length || at < x[0]) return null;
    const value = y[before] + (y[after] - y[before]) * ((at - x[before]) / (x[after] - x[before]) || 0);
    return Number.isFinite(value) ? { series, x: at, y: value, distance: Math.abs(this.toY(this.scaled(value)) - down) } : null;
  }
}
