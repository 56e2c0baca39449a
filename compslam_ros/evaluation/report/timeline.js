const LANE_PIXELS = 21, CHART_GAP_PIXELS = 10, AXIS_PIXELS = 20;

/** Lanes and charts on one time axis. It calls `onTime` as the pointer moves, and `onZoom` when a stretch is chosen. */
class Timeline {
  constructor(root, data, onTime, onZoom) {
    Object.assign(this, { root, onTime, onZoom, lanes: data.lanes, charts: data.charts, duration: data.duration || 1 });
    Object.assign(this, { canvas: root.querySelector("canvas"), tooltip: root.querySelector(".tooltip") });
    const chartPixels = this.charts.reduce((sum, chart) => sum + chart.height + CHART_GAP_PIXELS, 0);
    this.canvas.style.height = `${this.lanes.length * LANE_PIXELS + chartPixels + AXIS_PIXELS}px`;
    const sources = this.lanes.length ? data.sources.map(([, name, colour]) => [name, colour]) : [];
    const lines = this.charts[0]?.series ?? [];
    fillLegend(root.querySelector(".legend"), sources);
    if (lines.length > 1) {
      const legend = element("div", { className: "legend" });
      fillLegend(legend, lines.map(({ name, colour }) => [name, colour]));
      this.canvas.after(legend);
    }
    this.listen();
    this.zoom();
    new ResizeObserver(() => this.draw()).observe(root);
  }

  get left() { return Math.min(170, 0.3 * this.canvas.clientWidth); }
  get width() { return this.canvas.clientWidth - this.left; }
  x(time) { return this.left + (time - this.begin) / (this.end - this.begin) * this.width; }
  timeAt(x) { return this.begin + clamp((x - this.left) / this.width, 0, 1) * (this.end - this.begin); }

  zoom(begin = 0, end = this.duration) {
    Object.assign(this, { begin: Math.max(begin, 0), end: clamp(this.duration, Math.max(begin, 0) + 0.1, Math.max(end, 0.1)) });
    this.draw();
  }

  listen() {
    const canvas = this.canvas;
    canvas.onpointerdown = (event) => { this.dragStart = event.offsetX; canvas.setPointerCapture(event.pointerId); };
    canvas.onpointerup = (event) => {
      const ends = [this.dragStart, event.offsetX].map((x) => this.timeAt(x)).sort((a, b) => a - b);
      const dragged = this.x(ends[1]) - this.x(ends[0]) > 5;
      this.dragStart = undefined;
      if (dragged) this.onZoom(...ends);
    };
    canvas.ondblclick = () => this.onZoom();
    canvas.onpointermove = (event) => this.point(event);
    canvas.onpointerleave = () => this.point();
  }

  point(event) {
    this.time = event && this.timeAt(event.offsetX);
    this.tooltip.hidden = !event;
    if (event) {
      this.tooltip.textContent = this.describe(this.time).join("\n");
      const x = this.canvas.offsetLeft + event.offsetX, flipped = x > this.root.clientWidth / 2;
      Object.assign(this.tooltip.style, {
        top: `${this.canvas.offsetTop}px`,
        left: flipped ? "" : `${x + 14}px`,
        right: flipped ? `${this.root.clientWidth - x + 14}px` : "",
      });
    }
    this.onTime(this.time);
    this.draw();
  }

  describe(time) {
    const slack = 3 * (this.end - this.begin) / this.width, lines = [`${time.toFixed(1)} s`];
    for (const { name, spans, styles } of this.lanes) {
      const near = spans.filter(([begin, end]) => begin - slack <= time && time <= end + slack);
      for (const note of new Set(near.slice(0, 4).map((span) => styles[span[2]][2]))) lines.push(`${name}: ${note}`);
    }
    for (const { name, unit, series } of this.charts) {
      lines.push(`${name}: ${series.map(({ t, v }) => v[nearestIndex(t, time)].toFixed(3)).join(", ")} ${unit}`);
    }
    return lines;
  }

  draw() {
    const context = freshContext(this.canvas), bottom = this.canvas.clientHeight - AXIS_PIXELS;
    let top = 0;
    for (const lane of this.lanes) {
      this.drawRow(context, lane.name, top, LANE_PIXELS - 4, () => this.drawLane(context, lane, top, LANE_PIXELS - 4));
      top += LANE_PIXELS;
    }
    for (const chart of this.charts) {
      top += CHART_GAP_PIXELS;
      const most = this.chartTop(chart.series);
      this.drawRow(context, chart.name, top, chart.height, () => this.drawChart(context, chart, top, most));
      Object.assign(context, { textAlign: "right" }).fillText(`${most} ${chart.unit}`, this.left - 6, top + 6);
      context.fillText("0", this.left - 6, top + chart.height - 5);
      top += chart.height;
    }
    const step = roundUp((this.end - this.begin) * 70 / this.width);
    for (let tick = Math.ceil(this.begin / step); this.x(tick * step) < this.canvas.clientWidth - 20; tick++) {
      Object.assign(context, { fillStyle: "#ffffff10" }).fillRect(this.x(tick * step), 0, 1, bottom + 3);
      Object.assign(context, { fillStyle: QUIET, textAlign: "center" });
      context.fillText(`${Number((tick * step).toFixed(3))} s`, this.x(tick * step), bottom + 12);
    }
    if (this.time === undefined) return;
    const x = this.x(this.time), dragged = this.dragStart === undefined ? 0 : Math.max(this.dragStart, this.left) - x;
    Object.assign(context, { fillStyle: "#ffffff22" }).fillRect(x, 0, dragged, bottom);
    Object.assign(context, { fillStyle: "#fff" }).fillRect(x, 0, 1, bottom);
  }

  drawRow(context, name, top, height, drawContent) {
    Object.assign(context, { fillStyle: QUIET, textAlign: "left" }).fillText(name, 0, top + height / 2, this.left - 8);
    context.save();
    context.beginPath();
    context.roundRect(this.left, top, this.width, height, 3);
    Object.assign(context, { fillStyle: "#0d121b" }).fill();
    context.clip();
    drawContent();
    context.restore();
  }

  drawLane(context, { spans, styles }, top, height) {
    if (!spans.length) Object.assign(context, { fillStyle: "#56637a" }).fillText("none", this.left + 6, top + height / 2);
    // The briefest last, so that none is painted over.
    for (const [begin, end, style] of [...spans].sort((a, b) => b[1] - b[0] - a[1] + a[0])) {
      const [colour, share] = styles[style];
      context.fillStyle = colour;
      context.fillRect(this.x(begin), top + height, Math.max(this.x(end) - this.x(begin) + 0.5, 1.5), -height * share);
    }
  }

  /** The scale follows the first line, so that one that has strayed far does not flatten it. */
  chartTop(series) {
    const inView = ({ t, v }) => largest(v.filter((_, k) => t[k] >= this.begin && t[k] <= this.end));
    return roundUp(clamp(largest(series.map(inView)), 0.001, Math.max(10 * inView(series[0]), 0.001)));
  }

  drawChart(context, { series, height }, top, most) {
    for (const line of [...series].reverse()) {
      const { t, v, colour } = line, isFirst = line === series[0];
      const usualStep = t.slice(1).map((time, k) => time - t[k]).sort((a, b) => a - b)[(t.length - 1) >> 1];
      Object.assign(context, { strokeStyle: colour, lineWidth: isFirst ? 1.6 : 1 }).beginPath();
      t.forEach((time, k) => {
        const afterGap = time - t[k - 1] > Math.max(5 * usualStep, 0.5);
        context[afterGap ? "moveTo" : "lineTo"](this.x(time), top + height - 1 - (height - 2) * v[k] / most);
      });
      context.stroke();
    }
  }
}
