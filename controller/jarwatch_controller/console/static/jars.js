// Every jar of a cabinet in one table, which sorts by any measurement.

import { h } from "./dom.js";
import { count, figure, signed } from "./format.js";
import { LEVELS, icon, jarsOf, meter, panel, trendsLink, unmeasuredNotice } from "./parts.js";
import { sortableTable } from "./table.js";

/** The cabinet's jars, each with what the register says about it once that has come. */
export function registeredJars({ cabinet, stored }) {
  const lives = new Map(stored?.jars.map((life) => [`${life.string}/${life.jar}`, life]));
  return jarsOf(cabinet).map((jar, place) => ({ ...jar, place, life: lives.get(jar.id) }));
}

export const jarColumn = (view) => ({
  label: view.cabinet.state.bank ? "Battery" : "Jar",
  value: (jar) => jar.place,
  show: (jar) => h("a", { href: trendsLink(view.name, jar.id) }, jar.name),
});

/** A jar with the verdict Replace is due now, whatever the trend of the resistance says. */
export const REPLACEMENT = {
  label: "Replacement",
  optional: true,
  value: (jar) => (isDue(jar) ? "0" : jar.life && (jar.life.forecast.earliest ?? "9999")),
  show: (jar) =>
    isDue(jar)
      ? h("b", "due now")
      : jar.life && h(jar.life.forecast.earliest ? "span" : "small", jar.life.replacement),
};

const isDue = ({ health, life }) => health?.verdict === "replace" || life?.forecast.state === "due";

export function jarTablePage(view) {
  if (!view.cabinet.jars_measured) return panel("Jars", null, unmeasuredNotice(view.cabinet));
  const jars = registeredJars(view);
  const measured = (label, unit, digits, value, more) => ({
    label,
    value,
    numeric: true,
    optional: true,
    show: (jar) => figure(value(jar), digits, unit),
    ...more,
  });
  const highFirst = { highFirst: true };
  const offset = ({ health }) => health?.float_offset_v_per_cell;
  const wear = ({ health }) => (health?.verdict === "unknown" ? null : health?.wear);
  const columns = [
    jarColumn(view),
    {
      label: "Status",
      value: ({ level, health }) => Object.keys(LEVELS).indexOf(level) - (health?.wear ?? 0) / 100,
      show: ({ level, status }) => h("span.status", icon(level), status),
    },
    measured("Voltage", "V", 2, (jar) => jar.voltage, {
      optional: false,
      show: (jar) => figure(jar.voltage, jar.digits, "V"),
    }),
    measured("Float offset", "", 0, offset, {
      show: (jar) => signed(offset(jar) && 1000 * offset(jar), 0, "mV/cell"),
    }),
    measured("Temperature", "°C", 1, (jar) => jar.temperature, highFirst),
    measured("Resistance", "mΩ", 2, ({ health }) => health?.resistance_mohm, highFirst),
    measured("Monitor's resistance", "mΩ", 2, ({ health }) => health?.monitor_mohm, highFirst),
    measured("Link", "mΩ", 3, ({ health }) => health?.link_mohm, highFirst),
    measured("Rise", "%", 0, ({ health }) => health?.resistance_rise_pct, {
      ...highFirst,
      show: ({ health }) => signed(health?.resistance_rise_pct, 0, "%"),
    }),
    measured("Capacity", "%", 0, ({ health }) => health?.capacity_pct),
    measured("Wear", "", 0, wear, {
      ...highFirst,
      show: (jar) =>
        wear(jar) != null && h("span.wear", figure(100 * wear(jar), 0, "%"), meter(wear(jar))),
    }),
    REPLACEMENT,
  ];
  return panel(
    count(jars.length, ...(view.cabinet.state.bank ? ["battery", "batteries"] : ["jar"])),
    h("p.hint", "Select a heading to sort, or a jar to see its trends"),
    sortableTable(view, "Jars", columns, jars),
    jars.some((jar) => wear(jar) != null) &&
      h("p.hint", "Wear is the jar's worst measure as a part of its limit. At 100%, replace it."),
  );
}
