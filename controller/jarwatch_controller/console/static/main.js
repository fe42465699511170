// Follow the address, ask the controller once a second, and draw whatever is known.
//
// The page polls. So a slow or forgotten page queues nothing on the controller, and a missing
// answer shows that the connection is lost.

import { cabinetPath, get, getSite, token } from "./api.js";
import { cabinetPage } from "./cabinet.js";
import { h, render } from "./dom.js";
import { fleetPage } from "./fleet.js";
import { followLive, showRange } from "./history.js";
import { LEVELS } from "./parts.js";
import { applyTheme, banner, demoBar, lockedPage, missingPage, topBar } from "./shell.js";
import { changed, onChange, onRefresh, store, update } from "./store.js";

const POLL_MS = 1000;
const JOURNAL_MS = 2000;
const JOURNAL_PATIENCE_MS = 15000;
/** Long enough that one missed answer does not count as a lost connection. */
const LOST_AFTER_MS = 3500;

const askedAt = Date.now();

function route() {
  if (location.hash.startsWith("#token=")) {
    token.set(decode(location.hash.slice("#token=".length)));
    history.replaceState(null, "", "#/");
  }
  const name = location.hash.match(/^#\/cabinet\/(.+)/)?.[1];
  store.view = name ? { name: decode(name), form: "Plots" } : { search: "", level: null };
  draw();
  scrollTo(0, 0);
  pollAll();
}

function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Wrap a request so that each view has at most one in progress. */
function oneAtATime(request) {
  const waiting = new WeakSet();
  return async () => {
    const { view } = store;
    if (waiting.has(view)) return;
    waiting.add(view);
    await request(view).finally(() => waiting.delete(view));
    changed();
  };
}

const poll = oneAtATime(async (view) => {
  try {
    store.site = await getSite();
    if (store.forms.length === 0) store.forms = await get("commands");
    if (!view.name) view.fleet = await get("fleet");
    else if (!view.missing) await pollCabinet(view);
    Object.assign(store, { link: "live", answeredAt: Date.now() });
    if (view.events === undefined) pollJournal();
  } catch (error) {
    if (error.status === 401)
      Object.assign(store, { link: "locked", site: null, answeredAt: Date.now() });
  }
});

async function pollCabinet(view) {
  try {
    view.cabinet = await get(cabinetPath(view.name));
  } catch (error) {
    if (error.status !== 404) throw error;
    view.missing = true;
    return;
  }
  const missedSome = store.link === "lost" && view.past?.range === "live";
  if (!view.past || missedSome) showRange(view, "live");
  followLive(view);
}

const pollJournal = oneAtATime(async (view) => {
  if (store.link !== "live" || !(view.cabinet || view.fleet)) return;
  const path = view.name ? `${cabinetPath(view.name)}/journal` : "events";
  try {
    Object.assign(view, await get(path, JOURNAL_PATIENCE_MS));
  } catch (error) {
    if (error.status === 503) view.events = error.message;
  }
});

function pollAll() {
  poll();
  pollJournal();
}

function watchLink() {
  const silentMs = Date.now() - (store.answeredAt ?? askedAt);
  // A hidden tab's timers run once a minute, so missing answers mean nothing there.
  if (silentMs > LOST_AFTER_MS && !document.hidden) update(store, { link: "lost" });
}

function content() {
  const { view, link } = store;
  if (link === "locked") return lockedPage();
  if (view.missing) return missingPage(view.name);
  if (view.cabinet) return cabinetPage(view);
  return view.fleet ? fleetPage(view) : h("p.centred", "Loading…");
}

/** A page that could not be drawn must not stay up looking live. */
function contentOrError() {
  try {
    return content();
  } catch (error) {
    reportError(error);
    return h("p.notice.critical", { role: "alert" }, `This page cannot be drawn: ${error.message}`);
  }
}

function title() {
  const { view, link, site } = store;
  const worst = view.cabinet?.level ?? Object.keys(LEVELS).find((name) => view.fleet?.levels[name]);
  const prefix = link === "lost" ? "Not live" : worst !== "ok" && LEVELS[worst];
  return [prefix, view.name, site?.site, "jarwatch"].filter(Boolean).join(" · ");
}

function draw() {
  document.title = title();
  const main = h("main", { key: store.view.name ?? "/", class: store.link }, contentOrError());
  render(document.getElementById("page"), topBar(), banner(), demoBar(), main);
}

let frame = 0;
onChange(() => {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(draw);
  document.title = title();
});
onRefresh(pollAll);
addEventListener("hashchange", route);
addEventListener("resize", changed);
document.addEventListener("visibilitychange", () => {
  watchLink();
  pollAll();
});
setInterval(() => {
  watchLink();
  poll();
}, POLL_MS);
setInterval(pollJournal, JOURNAL_MS);
applyTheme();
route();
