// A plot against time, in SVG. A missing reading breaks its line: nothing is drawn across a gap.

import { h } from "./dom.js";
import { clock, clockMinute, figure } from "./format.js";

const MARGIN = { left: 44, right: 10, top: 8, bottom: 22 };
const TIME_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200];

/**
 * `frame` is what plots share: times, from, to, gapMs, outages, cursor and onCursor. Each of
 * `lines` has a style and a value for each time, and a name if it belongs in the legend.
 */
export function plot(frame, { title, unit, digits, leastSpan, bounds, width, height, lines }) {
  const [low, high] = bounds ?? extent(lines, leastSpan);
  const x = scale(frame.from, frame.to, MARGIN.left, width - MARGIN.right);
  const y = scale(low, high, height - MARGIN.bottom, MARGIN.top);
  const at = frame.cursor ?? frame.times.length - 1;
  const floor = height - MARGIN.bottom;
  const point = (event) => {
    const place = event.clientX - event.currentTarget.getBoundingClientRect().left;
    const distances = frame.times.map((time) => Math.abs(x(time) - place));
    frame.onCursor(distances.indexOf(Math.min(...distances)));
  };
  const key = ({ name, style, values }) =>
    h("span.key", { key: name, class: style }, name, " ", h("b", figure(values[at], digits, unit)));
  const shade = ([from, to]) =>
    h("rect.outage", {
      x: x(from),
      width: x(to) - x(from),
      y: MARGIN.top,
      height: floor - MARGIN.top,
    });
  const cursorX = x(frame.times[at]);
  return h(
    "figure.plot",
    { key: title },
    h("figcaption", h("h3", title), lines.filter((line) => line.name != null).map(key)),
    h(
      "svg",
      {
        height,
        role: "img",
        "aria-label": `${title} against time. The table has the figures.`,
        onpointermove: point,
        onpointerleave: () => frame.onCursor(null),
      },
      frame.outages.map(shade),
      valueAxis(low, high, y, width, height),
      timeAxis(frame, x, width, height),
      lines.map(({ style, values }) =>
        h("path.line", { class: style, d: path(frame, values, x, y) }),
      ),
      frame.cursor != null && h("line.cursor", { x1: cursorX, x2: cursorX, y2: floor }),
    ),
  );
}

function scale(from, to, start, end) {
  return (value) => Math.round(10 * (start + ((value - from) / (to - from)) * (end - start))) / 10;
}

/** The lowest and the highest value of an axis that holds the lines. */
export function extent(lines, leastSpan) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of lines.flatMap((line) => line.values)) {
    if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (low > high) return [0, leastSpan];
  const spare = Math.max(0.06 * (high - low), (leastSpan - (high - low)) / 2);
  return [low - spare, high + spare];
}

function path({ times, gapMs }, values, x, y) {
  let drawn = "";
  values.forEach((value, index) => {
    if (value == null) return;
    const joined = values[index - 1] != null && times[index] - times[index - 1] <= gapMs;
    // The h0 makes a single reading show as a dot.
    drawn += `${joined ? "L" : "M"}${x(times[index])} ${y(value)}${joined ? "" : "h0"}`;
  });
  return drawn;
}

function multiples(step, from, to, offset = 0) {
  const first = Math.ceil((from - offset) / step);
  const length = Math.floor((to - offset) / step) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * step + offset);
}

function valueAxis(low, high, y, width, height) {
  const rough = (high - low) / (height / 36);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const digits = Math.max(0, -Math.floor(Math.log10(step)));
  return multiples(step, low, high).map((value) => [
    h("line.grid", { x1: MARGIN.left, x2: width - MARGIN.right, y1: y(value), y2: y(value) }),
    h("text.value", { x: MARGIN.left - 8, y: y(value) + 4 }, figure(value, digits)),
  ]);
}

function timeAxis({ from, to }, x, width, height) {
  const roughS = (to - from) / 1000 / (width / 95);
  const stepS = TIME_STEPS_S.find((step) => step >= roughS) ?? TIME_STEPS_S.at(-1);
  const zoneMs = new Date(from).getTimezoneOffset() * 60000;
  return multiples(stepS * 1000, from, to, zoneMs)
    .filter((time) => x(time) < width - 28)
    .map((time) =>
      h("text.time", { x: x(time), y: height - 5 }, (stepS < 60 ? clock : clockMinute)(time)),
    );
}
