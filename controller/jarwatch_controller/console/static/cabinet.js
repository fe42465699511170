// One cabinet: its state, alarms, jars, history and commands.

import { acknowledge, openCommand } from "./actions.js";
import { h } from "./dom.js";
import { silence } from "./fleet.js";
import { UNKNOWN, count, duration, figure, moment, prose, signed, words } from "./format.js";
import { historyPanel } from "./history.js";
import { LEVELS, badge, cutoffText, eventList, height, icon } from "./parts.js";
import { jarsOf, meter, panel, stat } from "./parts.js";
import { store, update } from "./store.js";

const ROLES = { load: "On load", charging: "Charging", spare: "Spare", isolated: "Isolated" };

export function cabinetPage(view) {
  const { cabinet } = view;
  const jars = jarsOf(cabinet);
  return [
    heading(cabinet, jars),
    cabinet.level === "silent" &&
      h(
        "p.notice.silent",
        { role: "alert" },
        icon("silent"),
        h("b", `${silence(cabinet)}.`),
        "The state of this battery is unknown. If its edge agent is running, it still protects the battery.",
      ),
    keyFigures(cabinet),
    h(
      "div.columns.detail",
      h(
        "div.stack",
        jarsPanel(view, jars),
        historyPanel(view, jars),
        dischargesPanel(view),
        panel("Events", null, eventList(view.events, { named: false })),
      ),
      h("div.stack", alarmsPanel(cabinet), commandsPanel(view)),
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
  const supply = { on: "Load on", shutting_down: "Servers shutting down", disconnected: "Load off" };
  const limits =
    outputs?.voltage_v != null &&
    `${figure(outputs.voltage_v, 1, "V")}, up to ${figure(outputs.current_a, 1, "A")}`;
  const stage = charge_mode === "observe" ? "Not controlled" : state.stage ? words(state.stage) : UNKNOWN;
  const lowest = state.lowest_jar_v != null && `lowest jar ${figure(state.lowest_jar_v, 2, "V")}`;
  const least = state.runtime_low_s != null && `at least ${duration(state.runtime_low_s)}`;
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
      note(`${signed(state.current_a, 1, "A")} · ${figure(state.temperature_c, 1, "°C")}`),
    ),
    state.bank ? inRole("load") : stat("Cutoff", cutoffText({ ...cabinet, state }), note(lowest)),
  );
}

function jarsPanel(view, jars) {
  const { strings, state } = view.cabinet;
  const tiles = (some) =>
    h(
      "div.jars",
      some.map((jar) => jarTile(view, jar)),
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
    chosen?.health && jarFacts(chosen),
    view.cabinet.advice.map((advice) => h("p.advice", advice)),
  );
}

function jarTile(view, jar) {
  const attributes = {
    key: jar.id,
    class: jar.level,
    "aria-pressed": String(view.jar === jar.id),
    onclick: () => update(view, { jar: view.jar === jar.id ? null : jar.id }),
  };
  return h(
    "button.jar",
    attributes,
    h("span.name", jar.role ? [jar.name, h("em", ROLES[jar.role])] : `Jar ${jar.number}`),
    h("b", figure(jar.voltage, 2), h("small", "\u00a0V")),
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

function resistance({ resistance_mohm }) {
  return `${figure(resistance_mohm, resistance_mohm < 10 ? 2 : 1)}\u00a0mΩ`;
}

function jarFacts({ name, health }) {
  const against = health.resistance_against ? `against its ${health.resistance_against}` : "rise";
  return h(
    "div.facts",
    h("p", h("b", name), health.reasons.length > 0 && `: ${health.reasons.join("; ")}`),
    h(
      "dl",
      stat("Capacity", figure(health.capacity_pct, 0, "%")),
      stat(`Resistance ${against}`, signed(health.resistance_rise_pct, 0, "%")),
      stat("Float offset", signed(health.float_offset_v_per_cell, 3, "V/cell")),
      stat("Life used", figure(health.life_used_pct, 0, "%")),
    ),
  );
}

function alarmsPanel({ name, alarms }) {
  const item = (alarm) =>
    h(
      "li.alarm",
      {
        key: `${alarm.code}/${alarm.string}/${alarm.jar}`,
        class: `${alarm.severity} ${alarm.acknowledged ? "acknowledged" : ""}`,
      },
      h("h3", icon(alarm.severity), alarm.title, !alarm.active && h("small", "cause has ended")),
      h("p", prose(alarm.message)),
      h("p.advice", alarm.advice),
      h(
        "footer",
        h("small", `${words(alarm.severity)} · ${moment(alarm.since)}`),
        alarm.acknowledged
          ? h("small.done", "✓ Acknowledged")
          : h("button", { onclick: () => acknowledge(name, alarm) }, "Acknowledge"),
      ),
    );
  const waiting = alarms.filter((alarm) => !alarm.acknowledged).length;
  return panel(
    "Alarms",
    waiting > 1 && h("button", { onclick: () => acknowledge(name) }, `Acknowledge all ${waiting}`),
    alarms.length ? h("ul.alarms", alarms.map(item)) : h("p.empty", icon("ok"), "No alarms"),
  );
}

function commandsPanel(view) {
  const offered = store.forms.filter((form) => view.cabinet.commands.includes(form.name));
  const button = (form) =>
    h(
      "button",
      { class: form.name === "shutdown" && "danger", onclick: () => openCommand(view, form) },
      words(form.name),
    );
  const group = (name) => {
    const buttons = offered.filter((form) => form.group === name).map(button);
    const attributes = { key: name, role: "group", "aria-label": name };
    return buttons.length > 0 && h("div.commands", attributes, h("h3", name), buttons);
  };
  return panel("Commands", null, ["Charging", "Service", "Load"].map(group));
}

function dischargesPanel({ cabinet, discharges }) {
  if (!cabinet.report) return null;
  const link = (text, query = "") =>
    h("a", { href: cabinet.report + query, target: "_blank", rel: "noopener" }, text);
  const row = ({ id, started_at, kind, duration_s, delivered_ah, cutoff }) =>
    h(
      "tr",
      { key: id },
      h("th", { scope: "row" }, moment(started_at)),
      h("td", words(kind)),
      h("td", duration(duration_s)),
      h("td", figure(delivered_ah, 1, "Ah")),
      h("td", cutoff ? `Jar ${cutoff.jar} of string ${cutoff.string}` : "Not reached"),
      h("td", link("Report", `&discharge=${encodeURIComponent(id)}`)),
    );
  const columns = ["Start", "Kind", "Duration", "Delivered", "Cutoff", "Report"];
  const table = () =>
    h(
      "div.scroll",
      { tabindex: 0, role: "group", "aria-label": count(discharges.length, "discharge") },
      h(
        "table",
        h(
          "thead",
          h(
            "tr",
            columns.map((text) => h("th", text)),
          ),
        ),
        h("tbody", discharges.map(row)),
      ),
    );
  return panel(
    "Discharges",
    link("Open the battery report ↗"),
    discharges?.length ? table() : h("p.empty", "No discharge has ended yet."),
  );
}
