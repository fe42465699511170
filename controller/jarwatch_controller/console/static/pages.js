// The pages: what each one asks the controller for, and what draws it.
//
// `live` is asked for once a second. `stored` reads the controller's disk, so it is asked for every
// `everyMs`, and at once when the user has changed something.

import { fleetAlarmsPage } from "./alarms.js";
import { cabinetPath, get } from "./api.js";
import { cabinetFrame, overview } from "./cabinet.js";
import { eventLogPath, eventLogPage } from "./events.js";
import { fleetFrame, fleetPage } from "./fleet.js";
import { followLive } from "./history.js";
import { jarTablePage } from "./jars.js";
import { registerPage } from "./register.js";
import { replacementsPage } from "./replacements.js";
import { trendsPage, trendsPath } from "./trends.js";

const MINUTE_MS = 60000;

const FLEET = {
  "": {
    label: "Cabinets",
    live: async () => ({ fleet: await get("fleet") }),
    stored: () => "events",
    everyMs: 2000,
    draw: fleetPage,
  },
  alarms: {
    label: "Alarms",
    live: async () => ({ active: await get("alarms") }),
    draw: fleetAlarmsPage,
  },
  replacements: {
    label: "Jars to replace",
    stored: () => "replacements",
    everyMs: MINUTE_MS,
    draw: replacementsPage,
  },
  events: { label: "Event log", stored: eventLogPath, everyMs: 5000, draw: eventLogPage },
};

const live = async (view) => ({ cabinet: await get(cabinetPath(view.name)) });
const register = (view) => `${cabinetPath(view.name)}/register`;

const CABINET = {
  "": {
    label: "Overview",
    live,
    after: followLive,
    stored: (view) => `${cabinetPath(view.name)}/journal`,
    everyMs: 2000,
    draw: overview,
  },
  jars: { label: "Jars", live, stored: register, everyMs: MINUTE_MS, draw: jarTablePage },
  trends: { label: "Trends", live, stored: trendsPath, everyMs: MINUTE_MS, draw: trendsPage },
  register: { label: "Register", live, stored: register, everyMs: 5000, draw: registerPage },
  events: { label: "Events", live, stored: eventLogPath, everyMs: 5000, draw: eventLogPage },
};

/** The view for an address such as #/alarms or #/cabinet/ups1/trends?jar=a/7. */
export function viewOf(hash) {
  const [path, query] = hash.replace(/^#\/?/, "").split("?");
  const parts = path.split("/").map(decode);
  const name = parts[0] === "cabinet" && parts[1] ? parts[1] : null;
  const pages = name ? CABINET : FLEET;
  const wanted = parts[name ? 2 : 0];
  const tab = Object.hasOwn(pages, wanted) ? wanted : "";
  const asked = Object.fromEntries(new URLSearchParams(query));
  return { name, pages, tab, page: pages[tab], query: asked, jar: asked.jar };
}

export function drawView(view) {
  return (view.name ? cabinetFrame : fleetFrame)(view, view.page.draw(view));
}

export function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
