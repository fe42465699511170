// Active alarms: those of one cabinet, and those of the whole site.

import { acknowledge } from "./actions.js";
import { h } from "./dom.js";
import { count, moment, prose, sender, words } from "./format.js";
import { actionButton, cabinetLink, icon, panel, waiting } from "./parts.js";

export function alarmsPanel({ name, alarms }) {
  const open = alarms.filter((alarm) => !alarm.acknowledged).length;
  return panel(
    "Alarms",
    open > 1 && actionButton("operator", `Acknowledge all ${open}`, () => acknowledge(name)),
    list(alarms, (alarm) => item(name, alarm)),
  );
}

export function fleetAlarmsPage(view) {
  if (!view.active) return waiting(view);
  const { alarms, total, unacknowledged } = view.active;
  const link = ({ cabinet }) => h("a", { href: cabinetLink(cabinet) }, cabinet);
  return panel(
    "Active alarms",
    total > 0 && h("p", `${count(total, "alarm")}, ${unacknowledged} not acknowledged`),
    list(alarms, (alarm) => item(alarm.cabinet, alarm, link(alarm))),
    alarms.length < total && h("p.hint", `The ${alarms.length} most severe are shown.`),
  );
}

function list(alarms, draw) {
  return alarms.length ? h("ul.alarms", alarms.map(draw)) : h("p.empty", icon("ok"), "No alarms");
}

function item(cabinet, alarm, link) {
  const seen = alarm.acknowledgement;
  const by = seen && `${seen.user ? ` by ${sender(seen)}` : ""} · ${moment(seen.time)}`;
  return h(
    "li.alarm",
    {
      key: `${cabinet}/${alarm.code}/${alarm.string}/${alarm.jar}`,
      class: `${alarm.severity} ${alarm.acknowledged ? "acknowledged" : ""}`,
    },
    h(
      "h3",
      icon(alarm.severity),
      link,
      alarm.title,
      !alarm.active && h("small", "cause has ended"),
    ),
    h("p", prose(alarm.message)),
    h("p.advice", alarm.advice),
    h(
      "footer",
      h("small", `${words(alarm.severity)} · ${moment(alarm.since)}`),
      alarm.acknowledged
        ? h("small", "✓ Acknowledged", by)
        : actionButton("operator", "Acknowledge", () => acknowledge(cabinet, alarm)),
    ),
    seen?.note && h("q", seen.note),
  );
}
