// The fleet, worst first: cards for the worst few, and a tile for each of the others.

import { h } from "./dom.js";
import { eventList } from "./events.js";
import { count, duration, figure, prose, words } from "./format.js";
import {
  LEVELS,
  badge,
  cabinetLink,
  currentText,
  cutoffText,
  height,
  icon,
  jarsOf,
  meter,
  panel,
  reportLink,
  stat,
  tabs,
  waiting,
} from "./parts.js";
import { store, update } from "./store.js";

const SEARCH_FROM = 8;

/** What surrounds each page of the whole site. */
export function fleetFrame(view, content) {
  return [tabs(view, reportLink("Inspection report ↗", store.site.inspection)), content];
}

export function fleetPage(view) {
  const { fleet } = view;
  if (!fleet) return waiting(view);
  const total = fleet.featured.length + fleet.others.length;
  const search = (view.search ?? "").trim().toLowerCase();
  const wanted = ({ level, name, description }) =>
    (!view.level || level === view.level) &&
    `${name} ${description}`.toLowerCase().includes(search);
  const featured = fleet.featured.filter(wanted);
  const others = fleet.others.filter(wanted);
  return [
    h("div.summary", verdict(fleet, total), filters(view, total)),
    h(
      "div.columns",
      h(
        "div.cabinets",
        featured.length > 0 && h("div.cards", featured.map(card)),
        others.length > 0 && h("div.tiles", others.map(tile)),
        featured.length + others.length === 0 && h("p.empty", "No cabinet matches."),
      ),
      h("aside", panel("Events", h("a", { href: "#/events" }, "See all"), eventList(view))),
    ),
  ];
}

function verdict({ levels, on_battery }, total) {
  const level = Object.keys(LEVELS).find((name) => levels[name]);
  const some = (one, many) => count(levels[level], `cabinet ${one}`, `cabinets ${many}`);
  const headline = {
    critical: `${some("needs", "need")} attention now`,
    silent: `${some("sends", "send")} no data`,
    warning: `${some("has", "have")} a warning`,
    ok: total === 1 ? "The cabinet is normal" : `All ${total} cabinets are normal`,
  }[level];
  const heard = total - levels.silent;
  const power = on_battery
    ? `${on_battery} of ${total} on battery`
    : `${heard === total ? "All" : `${heard} of ${total}`} on mains`;
  return h(
    "div.verdict",
    icon(level),
    h("div", h("h1", { "aria-live": "polite" }, headline), h("p", `${power} · worst first`)),
  );
}

function filters(view, total) {
  const filter = ([level, name]) => {
    const number = view.fleet.levels[level];
    const attributes = {
      class: number ? level : "none",
      "aria-pressed": String(view.level === level),
      onclick: () => update(view, { level: view.level === level ? null : level }),
    };
    return h("button.filter", attributes, icon(level), h("b", number), " ", name);
  };
  return h(
    "div.filters",
    { role: "group", "aria-label": "Show only" },
    Object.entries(LEVELS).map(filter),
    total >= SEARCH_FROM &&
      h("input", {
        type: "search",
        placeholder: "Find a cabinet",
        "aria-label": "Find a cabinet",
        oninput: (event) => update(view, { search: event.target.value }),
      }),
  );
}

function card(cabinet) {
  const { name, description, level, activity, headline, state, alarms } = cabinet;
  const detail = [activity !== headline && activity, description].filter(Boolean).join(" · ");
  const soc = state.status === "online" ? state.soc_pct : null;
  return h(
    "a.card",
    { key: name, class: level, href: cabinetLink(name) },
    h("header", h("h2", name), badge(level, headline), h("p", detail)),
    h(
      "dl.main-figures",
      stat("Runtime", duration(state.runtime_s)),
      stat("Charge", figure(soc, 0, "%"), meter(soc == null ? null : soc / 100)),
    ),
    level === "silent"
      ? h("p.silence", silence(cabinet))
      : cabinet.jars_measured
        ? bars(cabinet)
        : h("p.unmeasured", "Its jars are not measured"),
    h(
      "p.readings",
      h("span", figure(state.voltage_v, 1, "V")),
      h("span", currentText(state)),
      h("span", figure(state.temperature_c, 1, "°C")),
      !state.bank && h("span.aside", `cutoff ${cutoffText(cabinet)}`),
    ),
    h(
      "footer",
      h("span.unseen", `${LEVELS[level]}: `),
      alarms.length > 0 && icon(alarms[0].severity),
      h("p", prose(alarms[0]?.message ?? "No alarms")),
      alarms.length > 1 && h("span.more", `+${alarms.length - 1}`),
    ),
  );
}

export function silence({ age_s }) {
  return age_s == null ? "No data received yet" : `No data for ${duration(age_s)}`;
}

/** A bar for each jar's voltage, over a line at the cutoff. A jar in alarm has its number on it. */
function bars(cabinet) {
  const jars = jarsOf(cabinet);
  const pitch = 100 / jars.length;
  const percent = (value) => `${value.toFixed(2)}%`;
  const bar = ({ cellV, level, number, role, string }, index) => {
    const place = { x: percent((index + 0.09) * pitch), width: percent(0.82 * pitch), rx: 2 };
    const tall = 100 * (height(cellV) ?? 0);
    const label = role
      ? words(role).slice(0, jars.length > 5 ? 1 : undefined)
      : level !== "ok" && number;
    return h(
      "g",
      { key: `${string}/${number}`, class: level },
      h("rect.track", { ...place, height: "100%" }),
      h("rect.fill", { ...place, y: percent(100 - tall), height: percent(tall) }),
      label && jars.length <= 24 && h("text", { x: percent((index + 0.5) * pitch), y: 14 }, label),
    );
  };
  const cutoff = height(cabinet.state.cutoff_v_per_cell);
  const y = percent(100 - 100 * cutoff);
  const label = `The voltages of ${count(jars.length, "jar")}`;
  return h(
    "svg.bars",
    { role: "img", "aria-label": label },
    jars.map(bar),
    cutoff != null && h("line.cutoff", { x2: "100%", y1: y, y2: y }),
  );
}

function tile({ name, description, level, headline, state }) {
  const reserve =
    state.power === "battery" ? duration(state.runtime_s) : figure(state.soc_pct, 0, "%");
  return h(
    "a.tile",
    { key: name, class: level, href: cabinetLink(name), title: description || null },
    icon(level),
    h("b", name),
    h("span.unseen", LEVELS[level]),
    h("small", h("span", headline), level !== "silent" && h("span", reserve)),
  );
}
