// Events of the site or of one cabinet: a list of the latest, and the whole log. The log's filters
// are kept in the page's address.

import { download } from "./actions.js";
import { field, options } from "./dialog.js";
import { h } from "./dom.js";
import { dateAndTime, moment, prose, startOfDay, words } from "./format.js";
import { LEVELS, cabinetLink, icon, panel, waiting } from "./parts.js";
import { refresh, setQuery } from "./store.js";

const PAGE = 50;
const TOGETHER_MS = 10000;
/** Only the latest events are fetched, so a larger count would probably be too low. */
const MOST_COUNTED = 12;
const KINDS = {
  "": "All",
  "alarm_raised,alarm_cleared": "Alarms",
  command: "Commands",
  "power,discharge": "Outages",
  order: "Shutdown orders",
  shutdown_stage: "Shutdown stages",
  test: "Tests",
  stage: "Charge stages",
  bank: "Bank switching",
};
const SEVERITIES = { "": "Any", warning: "Warning or worse", critical: "Critical" };

/** The same event on many cabinets within seconds, as in an outage, becomes one entry. */
function folded(events) {
  const entries = [];
  for (const event of events) {
    if (event.code === "on_battery") continue; // The event for the change of power says the same.
    const alike = entries.find(
      ({ message, time, cabinets }) =>
        message === event.message &&
        event.kind !== "command" &&
        !cabinets.includes(event.cabinet) &&
        Date.parse(time) - Date.parse(event.time) < TOGETHER_MS,
    );
    if (alike) alike.cabinets.push(event.cabinet);
    else entries.push({ ...event, cabinets: [event.cabinet] });
  }
  return entries;
}

/** Events that release 1 stored have the note among the arguments. */
const noteOf = (detail) => detail.note || detail.arguments?.note;

export function eventList(view) {
  const events = view.stored?.events;
  if (!events || view.problem) return waiting(view);
  if (events.length === 0) return h("p.empty", "No events yet.");
  const item = ({ cabinet, cabinets, severity, time, message, detail }) =>
    h(
      "li",
      icon(severity),
      h(
        "p",
        !view.name && [h("a", { href: cabinetLink(cabinet) }, cabinet), " "],
        cabinets.length > 1 &&
          h("small", `and ${cabinets.length > MOST_COUNTED ? "many" : cabinets.length - 1} more: `),
        severity !== "info" && h("span.unseen", `${LEVELS[severity]}: `),
        prose(message),
        noteOf(detail) && h("q", noteOf(detail)),
      ),
      h("time", { datetime: time }, moment(time)),
    );
  return h(
    "ol.events",
    { tabindex: 0, "aria-label": "Events, newest first" },
    folded(events).map(item),
  );
}

/** Dates are days in the browser's time zone, and both ends are included. */
function filters({ name, query: { cabinet, kinds, severity, user, text, from, to } }) {
  const [start, end] = [startOfDay(from), startOfDay(to, 1)].map((time) => time?.toISOString());
  const given = { cabinets: name ?? cabinet, kinds, severity, user, text, start, end };
  return Object.entries(given).filter(([, value]) => value);
}

export function eventLogPath(view) {
  const after = view.cursors?.length ? [["after", view.cursors.at(-1)]] : [];
  return `event-log?${new URLSearchParams([...filters(view), ["limit", PAGE], ...after])}`;
}

export function eventLogPage(view) {
  const save = () => download(`event-log.csv?${new URLSearchParams(filters(view))}`);
  const { events } = view.stored ?? {};
  return panel(
    "Event log",
    h("button", { onclick: save }, "Download CSV"),
    form(view),
    !events || view.problem
      ? waiting(view)
      : events.length > 0
        ? [h("ol.log", { class: !view.name && "named" }, events.map(entry(view))), pager(view)]
        : h("p.empty", "No event matches."),
  );
}

function form(view) {
  const apply = (event) => {
    event.preventDefault();
    view.cursors = [];
    setQuery(view, Object.fromEntries(new FormData(event.currentTarget)));
  };
  const select = (name, choices) => h("select", { name }, options(choices, view.query[name] ?? ""));
  const input = (name, type, maxlength) =>
    h("input", { name, type, maxlength, value: view.query[name] });
  const cabinets = view.stored?.cabinets ?? [view.query.cabinet].filter(Boolean);
  return h(
    "form.log-filters",
    { onchange: apply, onsubmit: apply },
    field("From", input("from", "date")),
    field("To", input("to", "date")),
    !view.name &&
      field("Cabinet", select("cabinet", [["", "All"], ...cabinets.map((name) => [name, name])])),
    field("Kind", select("kinds", Object.entries(KINDS))),
    field("Severity", select("severity", Object.entries(SEVERITIES))),
    field("User", input("user", "search", 64)),
    field("Text", input("text", "search", 100)),
  );
}

const entry = (view) => (event) => {
  const { id, cabinet, time, severity, kind, message, detail } = event;
  return h(
    "li",
    { key: id },
    h("time", { datetime: time }, dateAndTime(time)),
    !view.name && h("a", { href: cabinetLink(cabinet) }, cabinet),
    h("span.status", icon(severity), words(kind)),
    h(
      "p",
      severity !== "info" && h("span.unseen", `${LEVELS[severity]}: `),
      prose(message),
      detail.late && h("small", " (reported late)"),
      noteOf(detail) && h("q", noteOf(detail)),
    ),
  );
};

function pager(view) {
  const cursors = view.cursors ?? [];
  const button = (label, to) => {
    const onclick = () => {
      view.cursors = to;
      refresh();
      scrollTo(0, 0);
    };
    return h("button", { key: label, disabled: !to, onclick }, label);
  };
  const { next } = view.stored;
  return h(
    "div.pager",
    button("← Newer", cursors.length > 0 && cursors.slice(0, -1)),
    button("Older →", next && next !== cursors.at(-1) && [...cursors, next]),
    h("p.hint", `Page ${cursors.length + 1}, newest first`),
  );
}
