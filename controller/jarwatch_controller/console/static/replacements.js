// The jars of the whole site that need replacing now, or may need it within a year.

import { download } from "./actions.js";
import { h } from "./dom.js";
import { count, day, figure, signed, words } from "./format.js";
import { icon, panel, trendsLink, waiting } from "./parts.js";
import { sortableTable } from "./table.js";

const LEVEL_OF = { replace: "critical", watch: "warning", good: "ok", unknown: "ok" };

export function replacementsPage(view) {
  if (!view.stored) return waiting(view);
  const jars = view.stored.jars.map((jar) => ({
    ...jar,
    id: `${jar.cabinet} ${jar.string} ${jar.jar}`,
    level: LEVEL_OF[jar.verdict],
  }));
  const column = (label, name, more) => ({ label, value: (jar) => jar[name], ...more });
  const percent = (label, name, text, more) =>
    column(label, name, { numeric: true, show: (jar) => text(jar[name], 0, "%"), ...more });
  const columns = [
    column("Jar", "id", {
      show: ({ cabinet, string, jar }) =>
        h("a", { href: trendsLink(cabinet, `${string}/${jar}`) }, `${cabinet} · ${string} ${jar}`),
    }),
    column("Replacement", "urgency", {
      show: (jar) => h(jar.urgency ? "span" : "b", jar.replacement),
    }),
    column("Verdict", "verdict", {
      show: ({ level, verdict }) => h("span.status", icon(level), words(verdict)),
    }),
    column("Why", "reasons", { class: "prose", show: (jar) => jar.reasons && words(jar.reasons) }),
    percent("Rise", "resistance_rise_pct", signed, { highFirst: true }),
    percent("Capacity", "capacity_pct", figure),
    column("Model", "model", { class: "typed", optional: true }),
    column("Serial number", "serial", { class: "typed", optional: true }),
    column("Fitted", "fitted_on", { show: (jar) => day(jar.fitted_on), optional: true }),
  ];
  const due = jars.filter((jar) => !jar.urgency).length;
  return panel(
    "Jars to replace",
    jars.length > 0 && h("button", { onclick: () => download("replacements.csv") }, "Download CSV"),
    jars.length > 0
      ? [
          h("p", `Due now: ${count(due, "jar")}. To plan for: ${count(jars.length - due, "jar")}.`),
          sortableTable(view, "Jars to replace", columns, jars),
        ]
      : h("p.empty", icon("ok"), "No jar needs replacing, as far as is measured."),
    h(
      "p.hint",
      "A jar is listed if its verdict is Replace or Watch, or if it may be due within a year. " +
        "The dates are estimates from the trend of its resistance.",
    ),
  );
}
