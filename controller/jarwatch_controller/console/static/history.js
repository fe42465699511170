// A cabinet's readings over time: live, by the second or by the minute; as plots or as a table.

import { STORED_TIMEOUT_MS, cabinetPath, get, messageOf, serverNow } from "./api.js";
import { h } from "./dom.js";
import { clock, count, duration, figure, moment } from "./format.js";
import { cellsMeasured, panel, segments } from "./parts.js";
import { plot } from "./plot.js";
import { changed, store, update } from "./store.js";
import { plainTable } from "./table.js";

const RANGES = {
  Live: { span_s: 300, step_s: 1 },
  "By the second": { span_s: 600, step_s: 1 },
  "By the minute": { span_s: 6 * 3600, step_s: 60 },
};
const LEAST_SPAN_STEPS = 30;
const GAP_MS = 25000;
const MOST_LINES = 40;
const HUES = 3;
const MOST_CELLS = 12000;
const SIDE_BY_SIDE_FROM = 720;
const PLOT_GAP = 20;

/** Show the range that ends at `endMs`, or at the present. */
async function showRange(view, range, endMs = null) {
  const { span_s, step_s } = RANGES[range];
  const past = { range, endMs, step_s, rows: [], note: "Loading…" };
  update(view, { past, cursor: null });
  const query = new URLSearchParams({
    span_s,
    step_s,
    ...(endMs && { end_ms: Math.round(endMs) }),
  });
  try {
    const answer = await get(`${cabinetPath(view.name)}/history?${query}`, STORED_TIMEOUT_MS);
    const stored = answer.rows.map((row) => ({ ...row, time: Date.parse(row.time) }));
    const since = past.rows.filter((row) => !(row.time <= stored.at(-1)?.time));
    const rows = [...stored, ...since];
    update(past, { rows, step_s: answer.step_s, endMs: answer.end_ms, note: null });
  } catch (error) {
    update(past, { note: messageOf(error, "The history could not be loaded.") });
  }
}

/** Add the cabinet's present reading to the live range. */
export function followLive(view) {
  const missedSome = store.link === "lost" && view.past?.range === "Live";
  if (!view.past || missedSome) showRange(view, "Live");
  const { past } = view;
  const { state, strings, age_s, ambient_c } = view.cabinet;
  if (past.range !== "Live") return;
  const time = Date.parse(state.time) - 1000 * age_s;
  const from = serverNow() - 1000 * RANGES.Live.span_s;
  past.rows = past.rows.filter((row) => row.time >= from);
  if (state.status === "online" && !(time < past.rows.at(-1)?.time + 500)) {
    const on_battery = state.power === "battery";
    past.rows.push({ ...state, time, strings, ambient_c, on_battery, mains: !on_battery });
  }
}

export function historyPanel(view, jars) {
  const { past, form = "Plots" } = view;
  if (!past) return panel("History", null, h("p.empty", "Loading…"));
  const ranges = segments(Object.keys(RANGES), past.range, (range) => showRange(view, range));
  const forms = segments(["Plots", "Table"], form, (next) => update(view, { form: next }));
  const show = form === "Table" ? table : plots;
  return panel(
    "History",
    h("div.tools", ranges, forms),
    past.range !== "Live" && pager(view),
    past.rows.length > 0
      ? show(view, jars)
      : h("p.empty", past.note ?? "There are no readings in this span."),
  );
}

function pager(view) {
  const { range, endMs, step_s } = view.past;
  const spanMs = 1000 * RANGES[range].span_s;
  const end = endMs ?? serverNow();
  const show = (to) => to > 0 && showRange(view, range, to < serverNow() ? to : null);
  return h(
    "div.pager",
    h("button", { onclick: () => show(end - spanMs) }, "← Earlier"),
    h("button", { onclick: () => show(end + spanMs) }, "Later →"),
    h("input", {
      type: "datetime-local",
      "aria-label": "Show the span that ends at",
      onchange: (event) => show(Date.parse(event.target.value)),
    }),
    h("p.hint", `${moment(end - spanMs)} to ${moment(end)}, means of ${duration(step_s)}`),
  );
}

const stringOf = (row, id) => row.strings.find((string) => string.id === id);
const jarValue = (row, jar, field) => stringOf(row, jar.string)?.[field][jar.number - 1] ?? null;

function plots(view, jars) {
  const { past, cabinet } = view;
  const { rows } = past;
  const times = rows.map((row) => row.time);
  const to = past.range === "Live" ? Math.max(serverNow(), times.at(-1)) : past.endMs;
  const from = Math.min(times[0], to - 1000 * LEAST_SPAN_STEPS * past.step_s);
  const gapMs = Math.max(GAP_MS, 2500 * past.step_s);
  const cursor = view.cursor < times.length ? view.cursor : null;
  const onCursor = (index) => index !== view.cursor && update(view, { cursor: index });
  const frame = { times, from, to, gapMs, outages: outages(rows, gapMs), cursor, onCursor };

  const width = availableWidth();
  const small = {
    height: 140,
    width: width < SIDE_BY_SIDE_FROM ? width : (width - 2 * PLOT_GAP) / 3,
  };
  const series = (name, style, read) => ({ name, style, values: rows.map(read) });
  const cutoff = series(
    "Cutoff",
    "cutoff",
    (row) => (row.on_battery && row.cutoff_v_per_cell * cellsMeasured(cabinet)) || null,
  );
  const [title, voltages] = cabinet.jars_measured
    ? ["Jar voltages", jarLines(view, jars, "jar_v", Math.min)]
    : ["String voltage", stringLines(view, jars, "voltage_v")];
  const ambient = series("Ambient", "hue1", (row) => row.ambient_c);
  const charge = series("", "hue0", (row) => row.soc_pct);
  return [
    plot(frame, {
      title,
      unit: "V",
      digits: cabinet.jars_measured ? jars[0].digits : 2,
      leastSpan: 0.5,
      width,
      height: 230,
      lines: [...voltages, ...(cabinet.state.bank ? [] : [cutoff])],
    }),
    h(
      "div.plots",
      { class: width >= SIDE_BY_SIDE_FROM && "across" },
      plot(frame, {
        ...small,
        title: cabinet.state.current_estimated ? "Current, estimated" : "Current",
        unit: "A",
        digits: 1,
        leastSpan: 2,
        lines: stringLines(view, jars, "current_a"),
      }),
      plot(frame, { ...small, title: "Charge", unit: "%", bounds: [0, 104], lines: [charge] }),
      plot(frame, {
        ...small,
        title: "Temperature",
        unit: "°C",
        digits: 1,
        leastSpan: 4,
        lines: [...jarLines(view, jars, "jar_c", Math.max), ambient],
      }),
    ),
    h("p.hint", `Values at ${clock(times[cursor ?? times.length - 1])}. Shaded: on battery.`),
  ];
}

/** Plots are drawn in real pixels, so that their text is the same size on any screen. */
function availableWidth() {
  const drawn = document.querySelector(".plot");
  if (!drawn) requestAnimationFrame(changed);
  return drawn?.clientWidth || 300;
}

/** A thin line for every jar, and a bold one for the selected jar or else the worst. */
function jarLines({ past: { rows }, jar: chosen }, jars, field, worstOf) {
  const valuesOf = (jar) => rows.map((row) => jarValue(row, jar, field));
  const extreme = (pick) =>
    rows.map((row) => {
      const known = row.strings.flatMap((string) => string[field]).filter((v) => v != null);
      return known.length ? pick(...known) : null;
    });
  const thin = jars.length <= MOST_LINES ? jars.map(valuesOf) : [Math.min, Math.max].map(extreme);
  const picked =
    jars.find((jar) => jar.id === chosen) ??
    jars.find((jar) => jar.level === "critical") ??
    jars.find((jar) => jar.level === "warning");
  const bold = picked
    ? { name: picked.name, style: `picked ${picked.level}`, values: valuesOf(picked) }
    : {
        name: worstOf === Math.min ? "Lowest" : "Hottest",
        style: "hue0",
        values: extreme(worstOf),
      };
  return [...thin.map((values) => ({ style: "thin", values })), bold];
}

/** A few strings each have a line style; of many, only the chosen jar's is highlighted. */
function stringLines({ past: { rows }, cabinet: { strings }, jar: chosen }, jars, field) {
  const picked = jars.find((jar) => jar.id === chosen)?.string;
  return strings.map(({ id }, index) => {
    const values = rows.map((row) => stringOf(row, id)?.[field]);
    if (strings.length <= HUES)
      return { name: strings.length > 1 ? id : "", style: `hue${index}`, values };
    return id === picked ? { name: id, style: "hue0", values } : { style: "thin", values };
  });
}

function outages(rows, gapMs) {
  const spans = [];
  rows.forEach(({ on_battery, time }, index) => {
    if (!on_battery) return;
    const before = rows[index - 1];
    if (before?.on_battery && time - before.time <= gapMs) spans.at(-1)[1] = time;
    else spans.push([time, time]);
  });
  return spans;
}

const tableRows = new WeakMap();

function table({ past, cabinet }, jars) {
  const yesNo = (value) => (value == null ? figure(null) : value ? "yes" : "no");
  const prefix = (id) => (cabinet.strings.length > 1 ? `${id} ` : "");
  const columns = [
    ["Mains", (row) => yesNo(row.mains)],
    ["Charge %", (row) => figure(row.soc_pct, 1)],
    ["Runtime s", (row) => figure(row.runtime_s)],
    ...cabinet.strings.flatMap(({ id }) => [
      [`String ${prefix(id)}V`, (row) => figure(stringOf(row, id)?.voltage_v, 2)],
      [`String ${prefix(id)}A`, (row) => figure(stringOf(row, id)?.current_a, 2)],
    ]),
    ...jars.map((jar) => [
      `${jar.name} V`,
      (row) => figure(jarValue(row, jar, "jar_v"), jar.digits),
    ]),
    ...jars.map((jar) => [`${jar.name} °C`, (row) => figure(jarValue(row, jar, "jar_c"), 1)]),
  ];
  const line = (row) => {
    if (!tableRows.has(row)) {
      const cells = columns.map(([, text]) => h("td", text(row)));
      tableRows.set(
        row,
        h("tr", { key: row.time }, h("th", { scope: "row" }, clock(row.time)), cells),
      );
    }
    return tableRows.get(row);
  };
  const headings = ["Time", ...columns.map(([heading]) => heading)];
  const rows = past.rows.slice(-Math.ceil(MOST_CELLS / columns.length)).reverse();
  return [
    plainTable("Readings, newest first", headings, rows.map(line), "figures"),
    rows.length < past.rows.length &&
      h("p.hint", `The latest ${count(rows.length, "row")}; choose an earlier end for the rest.`),
  ];
}
