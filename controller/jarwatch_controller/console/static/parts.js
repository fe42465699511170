// Pieces that several pages use. Each level has a shape and a word as well as a colour.

import { h } from "./dom.js";
import { figure, signed } from "./format.js";
import { lacksRole } from "./store.js";

export const LEVELS = { critical: "Critical", silent: "No data", warning: "Warning", ok: "Normal" };

const ICONS = {
  ok: ["M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1z", "M4.9 8.2l2.2 2.2 4-4.4"],
  info: ["M8 5a3 3 0 1 0 0 6 3 3 0 0 0 0-6z", ""],
  warning: ["M8 1.2l7.4 13.3H.6z", "M8 6.2v3.6M8 12.2v.1"],
  critical: ["M5 .8h6L15.2 5v6L11 15.2H5L.8 11V5z", "M5.6 5.6l4.8 4.8m0-4.8l-4.8 4.8"],
  silent: ["M1.5 1.5h13v13h-13z", "M6 6.2a2 2 0 1 1 2.9 1.8Q8 8.4 8 9.3M8 11.8v.1"],
};

/** Jar bars share one scale in volts per cell, from under any cutoff to absorption. */
const EMPTY_V = 1.6;
const FULL_V = 2.45;

export const cabinetLink = (name) => `#/cabinet/${encodeURIComponent(name)}`;

export const trendsLink = (name, jar) =>
  `${cabinetLink(name)}/trends?jar=${encodeURIComponent(jar)}`;

/** The links to a view's pages, followed by `more`. */
export function tabs({ name, pages, tab, jar }, more) {
  const link = ([path, { label }]) => {
    const address = name ? `${cabinetLink(name)}/${path}`.replace(/\/$/, "") : `#/${path}`;
    const href = path === "trends" && jar ? trendsLink(name, jar) : address;
    return h("a", { key: path, href, "aria-current": path === tab && "page" }, label);
  };
  return h("nav.tabs", h("div", Object.entries(pages).map(link)), more);
}

export function reportLink(text, href) {
  return h("a", { href, target: "_blank", rel: "noopener" }, text);
}

/** A button that looks unavailable to a user without the role. Pressing it then says why. */
export function actionButton(role, text, onclick, kind) {
  const classes = [kind, lacksRole(role) && "forbidden"].filter(Boolean).join(" ");
  return h("button", { key: text, class: classes, onclick }, text);
}

/** In place of data that has not come. */
export const waiting = (view) => h("p.empty", view.problem ?? "Loading…");

export function icon(level) {
  const [shape, mark] = ICONS[level];
  const attributes = { class: level, viewBox: "0 0 16 16", "aria-hidden": "true" };
  return h("svg.icon", attributes, h("path", { d: shape }), h("path.mark", { d: mark }));
}

export function badge(level, text) {
  return h("span.badge", { class: level }, icon(level), text);
}

export function stat(label, value, ...more) {
  return h("div.stat", h("dt", label), h("dd", h("b", value), more));
}

export function panel(title, tools, ...body) {
  const head = h("header", h("h2", title), tools);
  return h("section.panel", { key: title, "aria-label": title }, head, body);
}

/** Buttons of which one is pressed. `choose` gets the label of the next. */
export function segments(labels, chosen, choose) {
  const button = (label) => {
    const onclick = () => choose(label);
    return h("button", { key: label, "aria-pressed": String(label === chosen), onclick }, label);
  };
  return h("div.segments", labels.map(button));
}

/** A bar from the left, filled by `part` of 1, with an optional mark. */
export function meter(part, mark) {
  const percent = (value) => `${(100 * Math.min(Math.max(value, 0), 1)).toFixed(1)}%`;
  return h(
    "svg.meter",
    { "aria-hidden": "true" },
    h("rect.track", { width: "100%", height: "100%" }),
    part != null && h("rect.fill", { width: percent(part), height: "100%" }),
    mark != null && h("rect.notch", { x: percent(mark), width: 2, height: "100%" }),
  );
}

/** How far up the shared scale a cell's voltage is. */
export function height(cellV) {
  return cellV == null ? null : Math.min(Math.max((cellV - EMPTY_V) / (FULL_V - EMPTY_V), 0.02), 1);
}

export function jarsOf(cabinet) {
  const several = cabinet.strings.length > 1;
  return cabinet.strings.flatMap((string) =>
    string.jar_v.map((voltage, index) => ({
      id: `${string.id}/${index + 1}`,
      name: cabinet.state.bank
        ? `Battery ${string.id}`
        : `Jar ${several ? `${string.id}\u2009` : ""}${index + 1}`,
      string: string.id,
      number: index + 1,
      voltage,
      digits: string.digits,
      cellV: voltage == null ? null : voltage / string.cells,
      temperature: string.jar_c[index],
      level: string.jar_status[index][0],
      status: string.jar_status[index][1],
      health: string.jar_health?.[index],
      role: cabinet.state.bank?.[string.id],
      charge: cabinet.state.bank_soc_pct?.[string.id],
      current: string.current_a,
    })),
  );
}

/** For one jar, or for the string if its jars are not measured. */
export function cutoffText(cabinet) {
  const cutoff = cabinet.state.cutoff_v_per_cell;
  return figure(cutoff && cutoff * cellsMeasured(cabinet), 2, "V");
}

export function cellsMeasured({ cells, strings, jars_measured }) {
  return jars_measured ? cells : cells * strings[0].jar_v.length;
}

export function currentText({ current_a, current_estimated }) {
  return (current_estimated && current_a != null ? "≈ " : "") + signed(current_a, 1, "A");
}

/** What a cabinet with only a string voltage cannot know. */
export function unmeasuredNotice({ jars_measured }) {
  const text =
    "Only the string's voltage is measured. So a weak jar cannot be found, and no jar has a " +
    "voltage, a resistance or a capacity of its own. The cutoff assumes that all jars are equal.";
  return !jars_measured && h("p.notice.info", icon("info"), text);
}
