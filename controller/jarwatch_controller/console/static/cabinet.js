// One cabinet: its heading, and the overview of its state, alarms, jars, history and commands.

import { openCommand } from "./actions.js";
import { alarmsPanel } from "./alarms.js";
import { h } from "./dom.js";
import { eventList } from "./events.js";
import { silence } from "./fleet.js";
import { UNKNOWN, count, duration, figure, moment, signed, words } from "./format.js";
import { historyPanel } from "./history.js";
import {
  LEVELS,
  actionButton,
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
  trendsLink,
  unmeasuredNotice,
  waiting,
} from "./parts.js";
import { serversPanel } from "./servers.js";
import { store, update } from "./store.js";
import { plainTable } from "./table.js";

const ROLES = { load: "On load", charging: "Charging", spare: "Spare", isolated: "Isolated" };
const TEST_LEVELS = { passed: "ok", failed: "critical", aborted: "warning" };
const MOST_LARGE_TILES = 20;

/** What surrounds each page of a cabinet. */
export function cabinetFrame(view, content) {
  const { cabinet } = view;
  return [
    heading(cabinet, jarsOf(cabinet)),
    cabinet.level === "silent" &&
      h(
        "p.notice.silent",
        { role: "alert" },
        icon("silent"),
        h("b", `${silence(cabinet)}.`),
        "The state of this battery is unknown. If its edge agent is running, it still protects the battery.",
      ),
    tabs(view, reportLink("Inspection report ↗", cabinet.inspection)),
    content,
  ];
}

export function overview(view) {
  const { cabinet } = view;
  const jars = jarsOf(cabinet);
  const allEvents = h("a", { href: `${cabinetLink(view.name)}/events` }, "See all");
  return [
    keyFigures(cabinet),
    h(
      "div.columns.detail",
      h(
        "div.stack",
        jarsPanel(view, jars),
        historyPanel(view, jars),
        dischargesPanel(view),
        panel("Events", allEvents, eventList(view)),
      ),
      h(
        "div.stack",
        alarmsPanel(cabinet),
        serversPanel(cabinet),
        testsPanel(cabinet),
        commandsPanel(view),
      ),
    ),
  ];
}

function heading({ name, description, level, activity, headline, state, strings, battery }, jars) {
  const arrangement =
    strings.length > 1 && !state.bank
      ? `${strings.length} strings of ${jars.length / strings.length}`
      : jars.length;
  return h(
    "div.heading",
    h("a.back", { href: "#/" }, "← Fleet"),
    h("h1", name),
    badge(level, `${LEVELS[level]} · ${headline}`),
    activity !== headline && badge("info", activity),
    state.maintenance && badge("info", "Maintenance"),
    state.mode === "manual" && badge("info", "Manual"),
    h(
      "p",
      description && `${description} · `,
      state.bank ? `${jars.length} switched batteries` : `${arrangement} × ${battery}`,
    ),
  );
}

function keyFigures(cabinet) {
  const { outputs, charge_mode } = cabinet;
  // The rest of a silent cabinet's state is from its last frame, and would look current.
  const state = cabinet.state.status === "online" ? cabinet.state : {};
  const note = (text) => text && h("small", text);
  const supply = {
    on: "Load on",
    shutting_down: "Servers shutting down",
    disconnected: "Load off",
  };
  const limits =
    outputs?.voltage_v != null &&
    `${figure(outputs.voltage_v, 1, "V")}, up to ${figure(outputs.current_a, 1, "A")}`;
  const stage =
    charge_mode === "observe" ? "Not controlled" : state.stage ? words(state.stage) : UNKNOWN;
  const lowest = state.lowest_jar_v != null && `lowest jar ${figure(state.lowest_jar_v, 2, "V")}`;
  const least = state.runtime_low_s != null && `at least ${duration(state.runtime_low_s)}`;
  const estimated = state.current_estimated ? " (estimated)" : "";
  const temperature =
    state.temperature_c == null ? "" : ` · ${figure(state.temperature_c, 1, "°C")}`;
  const inRole = (role) => {
    const numbers = Object.keys(state.bank).filter((number) => state.bank[number] === role);
    return stat(
      ROLES[role],
      numbers.length,
      note(numbers.length > 0 && `no. ${numbers.join(", ")}`),
    );
  };
  return h(
    "dl.key-figures",
    stat("Runtime", duration(state.runtime_s), note(least)),
    stat("Charge", figure(state.soc_pct, 0, "%"), meter(state.soc_pct && state.soc_pct / 100)),
    stat("Power", state.power ? words(state.power) : UNKNOWN, note(supply[state.supply])),
    state.bank
      ? inRole("charging")
      : stat(
          "Charge stage",
          ...(state.power === "battery" ? ["Idle", note("no mains")] : [stage, note(limits)]),
        ),
    stat(
      "Battery",
      figure(state.voltage_v, 1, "V"),
      note(currentText(state) + estimated + temperature),
    ),
    state.bank ? inRole("load") : stat("Cutoff", cutoffText({ ...cabinet, state }), note(lowest)),
  );
}

function jarsPanel(view, jars) {
  const { strings, state } = view.cabinet;
  const advice = view.cabinet.advice.map((text) => h("p.advice", text));
  if (!view.cabinet.jars_measured) {
    const current =
      state.current_estimated &&
      "The current is estimated from the load that the UPS reports. On mains it is not known, and is shown as zero.";
    return panel(
      "Jars",
      null,
      unmeasuredNotice(view.cabinet),
      current && h("p.advice", current),
      advice,
    );
  }
  const small = jars.length > MOST_LARGE_TILES;
  const tiles = (some) =>
    h(
      "div.jars",
      { class: small && "small" },
      some.map((jar) => jarTile(view, jar, small)),
    );
  const oneString = ({ id, voltage_v, current_a }) => [
    h(
      "h3",
      `String ${id}`,
      h("small", figure(voltage_v, 2, "V"), " · ", signed(current_a, 1, "A")),
    ),
    tiles(jars.filter((jar) => jar.string === id)),
  ];
  const chosen = jars.find((jar) => jar.id === view.jar);
  return panel(
    state.bank ? "Batteries" : "Jars",
    h("p.hint", "Select one to highlight it in the plots"),
    strings.length > 1 && !state.bank ? strings.map(oneString) : tiles(jars),
    chosen && jarFacts(view, chosen),
    advice,
  );
}

/** A small tile has only the number and the voltage, so that 240 fit on a screen. */
function jarTile(view, jar, small) {
  const attributes = {
    key: jar.id,
    class: jar.level,
    "aria-pressed": String(view.jar === jar.id),
    onclick: () => update(view, { jar: view.jar === jar.id ? null : jar.id }),
  };
  if (small) {
    const mark = jar.level !== "ok" && [icon(jar.level), h("span.unseen", jar.status)];
    const number = h("span.name", mark, h("span.unseen", "Jar "), jar.number);
    return h(
      "button.jar",
      { ...attributes, title: jar.status },
      number,
      h("b", figure(jar.voltage, jar.digits)),
    );
  }
  return h(
    "button.jar",
    attributes,
    h("span.name", jar.role ? [jar.name, h("em", ROLES[jar.role])] : `Jar ${jar.number}`),
    h("b", figure(jar.voltage, jar.digits), h("small", "\u00a0V")),
    meter(height(jar.cellV), height(view.cabinet.state.cutoff_v_per_cell)),
    h(
      "span.measures",
      h("span", figure(jar.temperature, 1, "°C")),
      jar.health && h("span", resistance(jar.health)),
      jar.role && h("span", signed(jar.current, 1, "A")),
      jar.role && h("span", figure(jar.charge, 0, "%")),
    ),
    h("span.status", icon(jar.level), jar.status),
  );
}

function resistance({ resistance_mohm, monitor_mohm }) {
  const mohm = monitor_mohm ?? resistance_mohm;
  return `${figure(mohm, mohm < 10 ? 2 : 1)}\u00a0mΩ`;
}

function jarFacts(view, { id, name, status, temperature, health }) {
  if (!health) return null;
  const against = health.resistance_against ? `against its ${health.resistance_against}` : "rise";
  return h(
    "div.facts",
    h(
      "p",
      h("b", name),
      `: ${health.reasons.join("; ") || status}. `,
      h("a", { href: trendsLink(view.name, id) }, "See its trends"),
    ),
    h(
      "dl",
      stat("Temperature", figure(temperature, 1, "°C")),
      stat("Capacity", figure(health.capacity_pct, 0, "%")),
      stat(`Resistance ${against}`, signed(health.resistance_rise_pct, 0, "%")),
      stat("Float offset", signed(health.float_offset_v_per_cell, 3, "V/cell")),
      stat("Life used", figure(health.life_used_pct, 0, "%")),
    ),
  );
}

function testsPanel({ commands, state: { last_test: last, next_test_at: next } }) {
  if (!(last || next || commands.includes("battery_test"))) return null;
  const result = last && [
    badge(TEST_LEVELS[last.result], words(last.result)),
    " ",
    moment(last.time),
  ];
  return panel(
    "Battery tests",
    null,
    h(
      "dl.pairs",
      h("dt", "Last"),
      h("dd", last ? [result, h("p.hint", last.message)] : "None recorded"),
      h("dt", "Next"),
      h("dd", next ? moment(next) : "None scheduled"),
    ),
  );
}

function commandsPanel(view) {
  const { commands, roles } = view.cabinet;
  const offered = store.forms.filter((form) => commands.includes(form.name));
  const button = (form) => {
    const kind = form.name === "shutdown" && "danger";
    return actionButton(roles[form.name], words(form.name), () => openCommand(view, form), kind);
  };
  const group = (name) => {
    const buttons = offered.filter((form) => form.group === name).map(button);
    const attributes = { key: name, role: "group", "aria-label": name };
    return buttons.length > 0 && h("div.commands", attributes, h("h3", name), buttons);
  };
  return panel("Commands", null, ["Charging", "Service", "Load"].map(group));
}

function dischargesPanel(view) {
  const { cabinet } = view;
  const discharges = view.stored?.discharges;
  if (!cabinet.report) return null;
  const link = (text, address, id) =>
    reportLink(text, `${address}&discharge=${encodeURIComponent(id)}`);
  const jarOf = ({ jar }) => (cabinet.jars_measured ? `Jar ${jar} of string` : "String");
  const row = ({ id, started_at, kind, duration_s, delivered_ah, cutoff }) =>
    h(
      "tr",
      { key: id },
      h("th", { scope: "row" }, moment(started_at)),
      h("td", words(kind)),
      h("td", duration(duration_s)),
      h("td", figure(delivered_ah, 1, "Ah")),
      h("td", cutoff ? `${jarOf(cutoff)} ${cutoff.string}` : "Not reached"),
      h(
        "td",
        link("Report", cabinet.report, id),
        " · ",
        link("Capacity test", cabinet.capacity_test, id),
      ),
    );
  const columns = ["Start", "Kind", "Duration", "Delivered", "Cutoff", "Reports"];
  const table = () =>
    plainTable(count(discharges.length, "discharge"), columns, discharges.map(row));
  return panel(
    "Discharges",
    reportLink("Open the battery report ↗", cabinet.report),
    !discharges
      ? waiting(view)
      : discharges.length
        ? table()
        : h("p.empty", "No discharge has ended yet."),
  );
}
