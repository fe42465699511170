// Follow the address, ask the controller once a second, and draw whatever is known.
//
// The page polls. So a slow or forgotten page queues nothing on the controller, and a missing
// answer shows that the connection is lost.

import { STORED_TIMEOUT_MS, get, getSite, messageOf, token } from "./api.js";
import { h, render } from "./dom.js";
import { decode, drawView, viewOf } from "./pages.js";
import { LEVELS } from "./parts.js";
import { applyTheme, banner, demoBar, lockedPage, missingPage, topBar } from "./shell.js";
import { changed, onChange, onRefresh, store, update } from "./store.js";

const POLL_MS = 1000;
/** Long enough that one missed answer does not count as a lost connection. */
const LOST_AFTER_MS = 3500;

const askedAt = Date.now();

function route() {
  if (location.hash.startsWith("#token=")) {
    token.set(decode(location.hash.slice("#token=".length)));
    history.replaceState(null, "", "#/");
  }
  const [before, view] = [store.view, viewOf(location.hash)];
  if (before?.name === view.name)
    Object.assign(view, { cabinet: before.cabinet, jar: view.jar ?? before.jar });
  store.view = view;
  draw();
  scrollTo(0, 0);
  pollAll();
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
    await pollLive(view);
    Object.assign(store, { link: "live", answeredAt: Date.now() });
    pollStored();
  } catch (error) {
    if (error.status === 401)
      Object.assign(store, { link: "locked", site: null, answeredAt: Date.now() });
  }
});

async function pollLive(view) {
  try {
    Object.assign(view, await view.page.live?.(view), { missing: false });
  } catch (error) {
    if (error.status !== 404) throw error;
    view.missing = true;
    return;
  }
  view.page.after?.(view);
}

const pollStored = oneAtATime(async (view) => {
  const isDue = () => view === store.view && !(Date.now() < view.dueAt);
  // If the user changes something while an answer is awaited, it is due again at once.
  while (store.link === "live" && view.page.stored && !view.missing && isDue()) {
    view.dueAt = Infinity;
    let waitMs = view.page.everyMs;
    try {
      update(view, {
        stored: await get(view.page.stored(view), STORED_TIMEOUT_MS),
        problem: null,
      });
    } catch (error) {
      view.problem = messageOf(error);
      waitMs = 2 * POLL_MS;
    }
    if (view.dueAt) view.dueAt = Date.now() + waitMs;
  }
});

function pollAll() {
  store.view.dueAt = 0;
  changed();
  poll();
  pollStored();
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
  const ready = store.site && (view.cabinet || !view.name);
  return ready ? drawView(view) : h("p.centred", "Loading…");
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
  return [prefix, view.tab && view.page.label, view.name, site?.site, "jarwatch"]
    .filter(Boolean)
    .join(" · ");
}

function draw() {
  document.title = title();
  const key = `${store.view.name}/${store.view.tab}`;
  const main = h("main", { key, class: store.link }, contentOrError());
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
applyTheme();
route();
