// What surrounds every page: the bar at the top, the demo's controls, and the connection warning.

import { changeJar, setMains, signIn, signOut } from "./actions.js";
import { setting } from "./api.js";
import { h } from "./dom.js";
import { clock, duration, moment, words } from "./format.js";
import { badge, icon } from "./parts.js";
import { changed, store } from "./store.js";

const THEMES = ["auto", "light", "dark"];
const theme = setting("theme");

export function applyTheme() {
  document.documentElement.dataset.theme = theme.get() ?? "auto";
}

function nextTheme() {
  theme.set(THEMES[(THEMES.indexOf(theme.get() ?? "auto") + 1) % THEMES.length]);
  applyTheme();
  changed();
}

export function topBar() {
  const { site, link } = store;
  const status = {
    connecting: () => badge("info", "Connecting"),
    locked: () => badge("info", "Locked"),
    lost: () => badge("critical", "Not live"),
    live: () => badge(site.problems.length ? "critical" : "ok", `Live ${clock(site.time)}`),
  };
  return h(
    "header.top",
    h("a.brand", { href: "#/" }, h("img", { src: "static/icon.svg", alt: "" }), "jarwatch"),
    h("span.site", site?.site),
    status[link](),
    h(
      "button.plain",
      { onclick: nextTheme },
      h("span.wide", "Theme: "),
      words(theme.get() ?? "auto"),
    ),
    site?.user &&
      h("span.user.wide", site.user.name ?? "Token", h("small", ` · ${site.user.role}`)),
    site?.user
      ? h("button.plain", { onclick: signOut }, "Sign out")
      : h("button.plain", { onclick: signIn }, "Sign in"),
  );
}

export function banner() {
  const { site, link, answeredAt } = store;
  const warn = (headline, detail) =>
    h("p.banner", { role: "alert" }, icon("critical"), h("b", headline), detail);
  if (link === "lost") {
    const age = h(
      "span",
      { "aria-hidden": "true" },
      `, ${duration((Date.now() - answeredAt) / 1000)} ago`,
    );
    const since = answeredAt && ["This page shows the state at ", moment(answeredAt), age, ". "];
    return warn("No connection to the controller.", h("span", since, "Trying again."));
  }
  return link === "live" && site.problems.length > 0 && warn(`${site.problems.join(". ")}.`);
}

export function demoBar() {
  const demo = store.link === "live" && store.site.demo;
  if (!demo) return null;
  const button = (label, onclick) => h("button", { onclick }, label);
  return h(
    "section.demo",
    { "aria-label": "Simulation" },
    h(
      "p",
      h("b", "Simulated"),
      h("span", { "aria-live": "polite" }, demo.caption),
      h("small", `battery time at ${demo.speed}×`),
    ),
    h(
      "div",
      button("Fail mains", () => setMains(false)),
      button("Restore mains", () => setMains(true)),
      button("Weaken a jar", () => changeJar(store.view, "weaken")),
      button("Overheat a jar", () => changeJar(store.view, "overheat")),
      button("Fix a jar", () => changeJar(store.view, "mend")),
    ),
  );
}

export function lockedPage() {
  return h(
    "div.centred",
    h("h1", "This console needs a sign-in"),
    h("p", "Sign in to see the cabinets and to send commands."),
    h("button.primary", { onclick: signIn }, "Sign in to continue"),
  );
}

export function missingPage(name) {
  const back = h("a", { href: "#/" }, "Back to the fleet");
  return h("div.centred", h("h1", `There is no cabinet ${name}`), back);
}
