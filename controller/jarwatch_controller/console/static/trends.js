// A cabinet's trends, from a day to a jar's life. The span and the jar are in the page's address.

import { download, jarFrom, jarOptions } from "./actions.js";
import { cabinetPath, serverNow } from "./api.js";
import { h } from "./dom.js";
import { dateAndTime, day, duration, isoDay, startOfDay } from "./format.js";
import { panel, segments, waiting } from "./parts.js";
import { setQuery, store } from "./store.js";
import { loadLibrary, trendPlot } from "./trend_plot.js";

const DAY_MS = 86400000;
const RANGES = { Day: DAY_MS, Month: 31 * DAY_MS, Year: 365 * DAY_MS, Life: null };
const LEAST_SPAN_MS = 60000;

/** The span that was asked for. A null start means the first day that is kept. */
function asked({ query }) {
  const [from, to] = [Number(query.from), Number(query.to)];
  if (from >= 0 && from < to) return { from, to };
  const range = Object.hasOwn(RANGES, query.range) ? query.range : "Life";
  const now = Math.round(serverNow());
  return { range, from: RANGES[range] && now - RANGES[range], to: now };
}

function parameters(view) {
  const { range, from, to } = asked(view);
  const span = { start_ms: from ?? 0, end_ms: to, fit: range === "Day" };
  return new URLSearchParams({ ...span, ...jarFrom(view.query.jar) });
}

export const trendsPath = (view) => `${cabinetPath(view.name)}/trends?${parameters(view)}`;

export function trendsPage(view) {
  const library = loadLibrary();
  const trends = view.stored;
  const span = asked(view);
  if (span.range) span.from = trends?.start_ms ?? span.from ?? span.to - DAY_MS;
  const show = (from, to) => {
    const width = Math.max(to - from, LEAST_SPAN_MS);
    const end = Math.round(Math.min(from + width, serverNow()));
    setQuery(view, { jar: view.query.jar, from: Math.max(Math.round(end - width), 1), to: end });
  };
  const save = () => download(`${cabinetPath(view.name)}/trends.csv?${parameters(view)}`);
  const ranges = segments(Object.keys(RANGES), span.range, (range) =>
    setQuery(view, { jar: view.query.jar, range }),
  );
  const plots = () =>
    library.problem
      ? h("p.empty", library.problem)
      : trends.plots.length > 0
        ? [
            h(
              "div.trends",
              trends.plots.map((plot) => trendPlot(trends, plot, show)),
            ),
            legend(trends),
          ]
        : h("p.empty", "Nothing is recorded for this span.");
  return panel(
    "Trends",
    h("div.tools", ranges, h("button", { onclick: save }, "Download CSV")),
    h("div.trend-tools", chooser(view), spanControls(span, show)),
    trends && !view.problem ? [simulatedNotice(trends), plots()] : waiting(view),
  );
}

function chooser(view) {
  if (!view.cabinet.jars_measured) return h("div.chooser");
  const { string, jar, forecast } = view.stored ?? {};
  const chosen = view.query.jar ?? `${string}/${jar}`;
  const onchange = ({ target }) => {
    view.jar = target.value;
    setQuery(view, { ...view.query, jar: target.value });
  };
  return h(
    "div.chooser",
    h("select", { "aria-label": "Jar", onchange }, jarOptions(view.cabinet, chosen)),
    forecast &&
      view.cabinet.report &&
      h("p", "Replacement: ", h("b", forecast.text), " ", h("small", forecast.reason)),
  );
}

/** These do all that dragging does, for a keyboard or a phone. */
function spanControls({ from, to }, show) {
  const width = to - from;
  const button = (text, label, start, end) =>
    h("button", { "aria-label": label, title: label, onclick: () => show(start, end) }, text);
  const date = (label, time, spanOf) => {
    const onchange = ({ target }) => target.value >= "1970" && show(...spanOf(target.value));
    const draw = (input) => input !== document.activeElement && (input.value = isoDay(time));
    return h("input", { type: "date", "aria-label": label, onchange, draw });
  };
  const fromDay = (text) => [+startOfDay(text), Math.max(to, +startOfDay(text, 1))];
  const toDay = (text) => [Math.min(from, +startOfDay(text)), +startOfDay(text, 1)];
  return h(
    "div.pager",
    h("div.dates", date("From", from, fromDay), "to", date("To", to - 1, toDay)),
    button("←", "Earlier", from - width / 2, to - width / 2),
    button("→", "Later", from + width / 2, to + width / 2),
    button("+", "Zoom in", from + width / 4, to - width / 4),
    button("−", "Zoom out", from - width / 2, to + width / 2),
  );
}

function simulatedNotice({ simulated }) {
  const until =
    simulated.length > 0 && `The history up to ${day(simulated.at(-1)[1] - DAY_MS / 2)}`;
  return (
    (until || store.site?.demo) &&
    h(
      "p.simulated",
      h("b", "Simulated"),
      `${until || "This history"} was not measured on a battery.`,
    )
  );
}

function legend({ source, step_s, times }) {
  const points =
    source === "days"
      ? "Each point is one day's summary."
      : `Each point is the mean of ${duration(step_s)}, from ${dateAndTime(times[0])}.`;
  return h(
    "p.hint",
    `${points} Shaded: on battery.`,
    h("span.mouse", " Drag across a plot to zoom."),
  );
}
