const FONT = "12px Inter, system-ui, sans-serif";
const QUIET = "#93a1b7";
const ERROR_RAMP = [[70, 130, 230], [90, 205, 200], [250, 220, 80], [255, 80, 90]];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const largest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

function rampColour(ramp, share) {
  const position = clamp(share, 0, 1) * (ramp.length - 1);
  const below = Math.min(Math.floor(position), ramp.length - 2);
  return ramp[below].map((value, k) => Math.round(value + (position - below) * (ramp[below + 1][k] - value)));
}

/** The least of 1, 2, 5, 10, 20... that is not under the value. */
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return Number((decade * [1, 2, 5, 10].find((factor) => factor * decade >= value * 0.999)).toPrecision(1));
}

function nearestIndex(times, time) {
  let low = 0, high = times.length - 1;
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle; else high = middle;
  }
  return time - times[low] < times[high] - time ? low : high;
}

/** Strings among the children become text nodes, never markup. */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Each entry is a name with a colour or a ramp. */
function fillLegend(legend, entries) {
  legend.replaceChildren(...entries.map(([name, colour]) => {
    const isRamp = Array.isArray(colour);
    const swatch = element("i", { className: isRamp ? "ramp" : "" });
    swatch.style.background = isRamp ? `linear-gradient(90deg, ${colour.map((rgb) => `rgb(${rgb})`)})` : colour;
    return element("span", {}, swatch, name);
  }));
}

/** A cleared context that counts in CSS pixels and draws at the screen's resolution. */
function freshContext(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(context, { font: FONT, textBaseline: "middle", lineJoin: "round", lineCap: "round" });
}
