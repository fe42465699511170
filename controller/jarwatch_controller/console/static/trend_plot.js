// One plot of the trends page, drawn by plotly.js. Its title and legend are ours, in HTML.

import { h } from "./dom.js";
import { figure, localAsUtc } from "./format.js";
import { extent } from "./plot.js";
import { changed } from "./store.js";

const HEIGHT = 236;
/** There is room above for a mark's name, and below for a second line with the date or year. */
const MARGIN = { l: 48, r: 8, t: 16, b: 42 };
const SPARE = 0.012;
/** With fewer points than this, each is marked, so that a single day shows. */
const MARKED_BELOW = 45;
const CONFIG = {
  displayModeBar: false,
  showTips: false,
  doubleClick: false,
  showAxisDragHandles: false,
};
const LINES = {
  chosen: { colour: "accent", width: 2.2 },
  typical: { colour: "muted", width: 1.2 },
  other: { colour: "calm", width: 1 },
  low: { colour: "calm", width: 0 },
  high: { colour: "calm", width: 0 },
  ambient: { colour: "teal", width: 1.4 },
  bound: { colour: "warning", width: 1, dash: "dash" },
  cutoff: { colour: "ink", width: 1.3, dash: "dash" },
};
const LIMIT_COLOURS = { info: "ink", warning: "warning", critical: "critical" };

const library = { plotly: null, problem: null, asked: false };
const drawn = new Map();

/** The library is large, so it is loaded only when this page first opens. */
export function loadLibrary() {
  if (!library.asked) {
    library.asked = true;
    import("../library/plotly.js")
      .then(() => (library.plotly = window.Plotly))
      .catch(() => (library.problem = "The plotting library could not be loaded. Reload the page."))
      .finally(changed);
  }
  return library;
}

/** `onZoom` gets the span that the user has dragged over. */
export function trendPlot(trends, plot, onZoom) {
  const { title, unit, digits, lines, limits } = plot;
  const key = (style, name, value) =>
    h("span.key", { key: name, class: style }, name, " ", h("b", value));
  const latest = ({ values }) =>
    figure(
      values.findLast((value) => value != null),
      digits,
      unit,
    );
  const named = lines.filter(({ name, style }) => name && style !== "low" && style !== "high");
  return h(
    "figure.plot.trend",
    { key: title },
    h(
      "figcaption",
      h("h3", `${title}, ${unit}`),
      named.toReversed().map((line) => key(line.style, line.name, latest(line))),
      lines.some(({ style }) => style === "low") && key("band", "All jars"),
      limits.map(({ name, level, value }) => key(`limit ${level}`, name, figure(value, digits))),
    ),
    h("div.canvas", {
      role: "img",
      "aria-label": `${title} against time. The download has the figures.`,
      draw: (element) => draw(element, trends, plot, onZoom),
    }),
  );
}

/** The page is drawn every second, and a plot only when its data, width or colours have changed. */
function draw(element, trends, plot, onZoom) {
  const { plotly } = library;
  if (!plotly) return;
  const before = drawn.get(element);
  const [width, ink] = [element.clientWidth, getComputedStyle(element).color];
  drawn.set(element, { plot, width, ink, onZoom });
  if (before?.plot === plot && before.width === width && before.ink === ink) return;
  for (const gone of [...drawn.keys()].filter((each) => !each.isConnected)) {
    drawn.delete(gone);
    plotly.purge(gone);
  }
  const colours = palette(element);
  plotly.react(
    element,
    traces(trends, plot, colours),
    layout(trends, plot, colours, width),
    CONFIG,
  );
  if (before) return;
  element.on("plotly_relayout", (change) => {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (ends[0]) drawn.get(element).onZoom(...ends.map(fromAxis));
  });
}

/** The theme's colours, as the browser resolves them now. */
function palette(element) {
  const probe = element.parentNode.appendChild(document.createElement("span"));
  const resolved = (name) => {
    probe.style.color = `var(--${name})`;
    return [name, getComputedStyle(probe).color];
  };
  const names = ["ink", "muted", "rule", "panel", "accent", "calm", "teal", "warning", "critical"];
  const colours = Object.fromEntries(names.map(resolved));
  probe.remove();
  return colours;
}

const faint = (colour, opacity) => colour.replace("rgb(", "rgba(").replace(")", `, ${opacity})`);

// plotly.js knows no time zones. It gets the browser's local time, written as if it were UTC.
const axisText = (time) => new Date(localAsUtc(time)).toISOString().slice(0, -1);
const fromAxis = (text) =>
  Date.parse(text.replace(" ", "T") + "T00:00".slice(Math.min(text.length - 10, 6)));

function traces(trends, { lines, digits, unit }, colours) {
  // A summary is placed at noon of its UTC day, so it keeps its date in every time zone.
  const x = Float64Array.from(trends.times, trends.source === "days" ? undefined : localAsUtc);
  const trace = ({ name, style, values }) => {
    const { colour, width, dash } = LINES[style];
    const few = width > 0 && !dash && values.filter((value) => value != null).length < MARKED_BELOW;
    return {
      x,
      y: values,
      name,
      mode: few ? "lines+markers" : "lines",
      line: { color: colours[colour], width, dash },
      marker: { size: 2 + 1.5 * width },
      ...(name ? { hovertemplate: `%{y:.${digits}f} ${unit}` } : { hoverinfo: "skip" }),
    };
  };
  const latest = ({ values }) => {
    const last = values.findLastIndex((value) => value != null);
    const marker = { color: colours.accent, size: 7 };
    return { x: [x[last]], y: [values[last]], mode: "markers", marker, hoverinfo: "skip" };
  };
  const chosen = lines.filter(({ style }) => style === "chosen");
  return [
    shading(trends.on_battery, colours),
    band(x, lines, colours),
    ...chosen.map(latest),
    ...lines.map(trace),
  ];
}

/** The area from the lowest jar to the highest. Each run between two gaps is a shape of its own. */
function band(x, lines, colours) {
  const [low, high] = ["low", "high"].map((name) => lines.find(({ style }) => style === name));
  const runs = [[]];
  low?.values.forEach((value, index) => (value == null ? runs.push([]) : runs.at(-1).push(index)));
  const outline = (lower, upper) =>
    runs.flatMap((run) => [
      ...run.map((at) => lower[at]),
      ...run.toReversed().map((at) => upper[at]),
      null,
    ]);
  return {
    x: outline(x, x),
    y: outline(low?.values, high?.values),
    mode: "none",
    fill: "toself",
    fillcolor: faint(colours.calm, 0.35),
    hoverinfo: "skip",
  };
}

/** One trace for all spans. Its outline keeps a short outage visible in a span of years. */
function shading(spans, colours) {
  return {
    x: spans.flatMap(([from, to]) => [...[from, from, to, to].map(localAsUtc), null]),
    y: spans.flatMap(() => [-1, 2, 2, -1, null]),
    yaxis: "y2",
    mode: "lines",
    fill: "toself",
    hoverinfo: "skip",
    fillcolor: faint(colours.muted, 0.16),
    line: { color: faint(colours.muted, 0.25), width: 1 },
  };
}

function layout(trends, plot, colours, width) {
  const dashed = (colour, dash) => ({
    type: "line",
    line: { color: colours[colour], width: 1.2, dash },
  });
  const limit = ({ level, value }) => ({
    ...dashed(LIMIT_COLOURS[level], level === "info" ? "dot" : "dash"),
    xref: "paper",
    x0: 0,
    x1: 1,
    y0: value,
    y1: value,
  });
  const mark = ({ name, time }) => ({
    ...dashed("muted", "dot"),
    yref: "paper",
    y0: 0,
    y1: 1,
    x0: axisText(time),
    x1: axisText(time),
    label: { text: name, textposition: "end", textangle: 0, xanchor: "right", yanchor: "bottom" },
  });
  const range = valueRange(plot);
  const within = (value, [low, high]) => low <= value && value <= high;
  // The margin keeps the latest point, and today's summary, clear of the edge.
  const spare = Math.max(SPARE * (trends.end_ms - trends.start_ms), 500 * trends.step_s);
  const span = [trends.start_ms, trends.end_ms + spare];
  const axis = { gridcolor: colours.rule, zeroline: false };
  return {
    width,
    height: HEIGHT,
    margin: MARGIN,
    showlegend: false,
    paper_bgcolor: colours.panel,
    plot_bgcolor: colours.panel,
    font: { family: "inherit", size: 11.5, color: colours.muted },
    // On a touch screen a drag scrolls the page, and the buttons zoom.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    hovermode: "x unified",
    hoverlabel: { bgcolor: colours.panel, bordercolor: colours.rule, font: { color: colours.ink } },
    xaxis: {
      ...axis,
      type: "date",
      range: span.map(axisText),
      showgrid: false,
      tickangle: 0,
      nticks: Math.ceil(width / 90),
      spikethickness: 1,
      spikecolor: colours.muted,
      hoverformat: trends.source === "days" ? "%-d %b %Y" : "%-d %b %Y, %H:%M:%S",
    },
    yaxis: {
      ...axis,
      range,
      fixedrange: true,
      nticks: 6,
      ticklabelstandoff: 6,
    },
    yaxis2: { range: [0, 1], fixedrange: true, visible: false, overlaying: "y" },
    shapes: [
      ...plot.limits.filter(({ value }) => within(value, range)).map(limit),
      ...trends.marks.filter(({ time }) => within(time, span)).map(mark),
    ],
  };
}

function valueRange({ lines, limits, holds_limits, least_span }) {
  const held = holds_limits ? limits.map(({ value }) => value) : [];
  return extent([...lines.filter(({ style }) => style !== "bound"), { values: held }], least_span);
}
