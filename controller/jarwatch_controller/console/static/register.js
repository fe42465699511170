// The register: which jar is in each position, since when, and which were there before it.

import {
  attempt,
  download,
  jarField,
  jarFrom,
  noteField,
  openCommand,
  permitted,
} from "./actions.js";
import { cabinetPath, post, upload } from "./api.js";
import { ask, field } from "./dialog.js";
import { h } from "./dom.js";
import { day, isoDay } from "./format.js";
import { REPLACEMENT, jarColumn, registeredJars } from "./jars.js";
import { actionButton, panel, waiting } from "./parts.js";
import { store } from "./store.js";
import { sortableTable } from "./table.js";

export function registerPage(view) {
  if (!view.stored) return waiting(view);
  const jars = registeredJars(view).filter((jar) => jar.life);
  const entered = (label, name, more) => ({
    label,
    value: (jar) => jar.life.fitted[name],
    ...more,
  });
  const dated = (label, name, missing) =>
    entered(label, name, {
      show: ({ life }) => (life.fitted[name] ? day(life.fitted[name]) : missing),
    });
  const replace = store.forms.find((form) => form.name === "replace_jar");
  const buttons = (jar) =>
    h(
      "span.row-buttons",
      actionButton("operator", "Edit", () => edit(view, jar)),
      actionButton("operator", "Replace", () => openCommand({ ...view, jar: jar.id }, replace)),
    );
  const columns = [
    jarColumn(view),
    entered("Model", "model", { class: "typed" }),
    entered("Serial number", "serial", { class: "typed" }),
    dated("Fitted", "fitted_on"),
    dated("Baseline", "baseline_on", h("small", "first measurement")),
    REPLACEMENT,
    entered("Note", "note", { class: "typed", optional: true }),
    { label: "Change", show: buttons },
  ];
  const tools = h(
    "div.tools",
    view.cabinet.report &&
      actionButton("operator", "Choose a baseline", () => chooseBaseline(view)),
    actionButton("operator", "Upload", () => uploadFile(view)),
    h(
      "button",
      { onclick: () => download(`${cabinetPath(view.name)}/register.csv`) },
      "Download CSV",
    ),
  );
  const rows = jars.map((jar) => ({ ...jar, level: null }));
  return h(
    "div.stack",
    panel("Register", tools, sortableTable(view, "Fitted jars", columns, rows)),
    replacedPanel(view, jars),
  );
}

function replacedPanel(view, jars) {
  const removed = jars.flatMap(({ id, name, life }) =>
    life.earlier.map((entry, index) => ({ ...entry, name, id: `${id}/${index}` })),
  );
  const text = (label, name) => ({ label, value: (entry) => entry[name], class: "typed" });
  const dated = (label, name) => ({ ...text(label, name), show: (entry) => day(entry[name]) });
  const columns = [
    text("Position", "name"),
    text("Model", "model"),
    text("Serial number", "serial"),
    dated("Fitted", "fitted_on"),
    dated("Removed", "removed_on"),
    { ...text("Note", "note"), optional: true },
  ];
  return panel(
    "Replaced jars",
    null,
    removed.length > 0
      ? sortableTable((view.replaced ??= {}), "Replaced jars", columns, removed)
      : h("p.empty", "No jar has been replaced."),
  );
}

const dateInput = (name, more) =>
  h("input", { name, type: "date", max: isoDay(Date.now()), ...more });

async function edit(view, { id, name, life: { fitted } }) {
  if (!(await permitted("operator", "Editing the register"))) return;
  const input = (name, maxlength) => h("input", { name, maxlength, value: fitted[name] });
  ask({
    title: `${name} of ${view.name}`,
    action: "Save",
    body: [
      h("p", "This corrects the entry of the jar that is fitted. For a new jar, choose Replace."),
      field("Model", input("model", 100)),
      field("Serial number", input("serial", 100)),
      field("Fitted on", dateInput("fitted_on", { value: fitted.fitted_on })),
      field("Note", input("note", 500)),
    ],
    submit(values) {
      const entry = { ...values, fitted_on: values.fitted_on || null };
      return attempt(() => post("register", { cabinet: view.name, ...jarFrom(id), ...entry }));
    },
  });
}

async function chooseBaseline(view) {
  if (!(await permitted("operator", "Choosing a baseline"))) return;
  ask({
    title: `Choose a baseline: ${view.name}`,
    action: "Set the baseline",
    body: [
      h("p", "A rise in resistance is counted from the value on this day. Verdicts may change."),
      field("Day", dateInput("day", { required: true }), "A day on which the jars were healthy."),
      jarField(view.cabinet, view.jar, "Every jar"),
      noteField(),
    ],
    submit: ({ day, jar, note }) =>
      attempt(() => post(`${cabinetPath(view.name)}/baseline`, { day, note, ...jarFrom(jar) })),
  });
}

async function uploadFile(view) {
  if (!(await permitted("operator", "Editing the register"))) return;
  const accept = ".csv,.tsv,.txt,.xlsx,.ods";
  ask({
    title: `Upload the register of ${view.name}`,
    action: "Upload",
    body: [
      h(
        "p",
        "Download the CSV file, fill it in, and upload it. If a row is wrong, nothing changes.",
      ),
      field(
        "File",
        h("input", { name: "file", type: "file", accept, required: true }),
        "CSV or a spreadsheet, with the columns string, jar, model, serial and fitted_on.",
      ),
    ],
    submit: ({ file }) => attempt(() => upload(`${cabinetPath(view.name)}/register.csv`, file)),
  });
}
