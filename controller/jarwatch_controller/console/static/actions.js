// What a user can do: sign in, acknowledge, command, and in the demo change the simulated equipment.

import { Refusal, getSite, post, sendCommand, token } from "./api.js";
import { ask, field, options, toast } from "./dialog.js";
import { h } from "./dom.js";
import { words } from "./format.js";
import { icon, jarsOf } from "./parts.js";
import { refresh, store } from "./store.js";

const UNITS = { s: "seconds", a: "amperes" };
const FLAG = Object.entries({ true: "Yes", false: "No" });
const UNANSWERED = "The controller did not answer. Check the events to see whether it acted.";

export function signIn() {
  return ask({
    title: "Sign in",
    action: "Sign in",
    body: field(
      "Token",
      h("input", { name: "token", type: "password", required: true, autocomplete: "off" }),
      "The site file's http.token, or else the file console-token in the controller's data folder.",
    ),
    async submit(values) {
      token.set(values.token.trim());
      try {
        store.site = await getSite();
        if (store.site.may_command) return void refresh();
      } catch (error) {
        if (error.status !== 401) return "The controller does not answer.";
      }
      token.set(null);
      return "That is not the console's token. Check it and try again.";
    },
  });
}

export function signOut() {
  token.set(null);
  refresh();
}

const signedIn = async () => store.site?.may_command || signIn();

/** Send something, and return the error message, if there is one. */
async function attempt(send, success) {
  try {
    const reply = await send();
    if (!reply.ok) return reply.message;
    const pending = reply.applied === false;
    const confirmation = pending ? " The edge has not carried it out yet." : "";
    toast(pending ? "warning" : "ok", `${success ?? reply.message}.${confirmation}`);
  } catch (error) {
    return error instanceof Refusal ? error.message : UNANSWERED;
  } finally {
    refresh();
  }
}

async function atOnce(send, success) {
  const problem = (await signedIn()) && (await attempt(send, success));
  if (problem) toast("critical", problem);
}

/** One alarm, or all of a cabinet's. */
export function acknowledge(cabinet, { code, string, jar } = {}) {
  return atOnce(() => sendCommand(cabinet, "acknowledge", { code, string, jar }));
}

export async function openCommand({ cabinet, jar: chosen }, form) {
  if (!(await signedIn())) return;
  const fields = form.fields.filter(({ type }) => type !== "array" || cabinet.state.bank);
  const namesJar = fields.some(({ name }) => name === "jar");
  // The id changes only after a reply. So if the reply is lost, sending again cannot act twice.
  let id = newId();
  const send = async (values) => {
    const given = namesJar ? jarFrom(values.jar) : argumentsFrom(fields, values);
    const reply = await sendCommand(cabinet.name, form.name, { ...given, id, note: values.note });
    id = newId();
    return reply;
  };
  ask({
    title: `${words(form.name)}: ${cabinet.name}`,
    action: words(form.name),
    dangerous: Boolean(form.risk),
    body: [
      h("p", form.description),
      form.risk && h("p.notice.warning", icon("warning"), form.risk),
      namesJar ? jarField(cabinet, chosen) : fields.map(argumentField),
      field("Note", h("input", { name: "note", maxlength: 500 }), "Optional; kept with the event."),
      form.risk && confirmation(form, cabinet.name),
    ],
    submit: (values) =>
      form.name === "shutdown" && values.confirm.trim() !== cabinet.name
        ? `Type ${cabinet.name} to confirm. Nothing has been sent.`
        : attempt(() => send(values)),
  });
}

function newId() {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  return `console-${high.toString(36)}${low.toString(36)}`;
}

function confirmation(form, name) {
  if (form.name !== "shutdown") {
    return h("label.check", h("input", { type: "checkbox", required: true }), "I understand");
  }
  const attributes = {
    name: "confirm",
    required: true,
    autocomplete: "off",
    autocapitalize: "off",
  };
  return field(`Type ${name} to confirm`, h("input", attributes));
}

function argumentField({ name, type, required, hint, choices, min, max, default: value }) {
  const [, stem, unit] = name.match(/^(.*?)(?:_([sa]))?$/);
  const label = words(stem) + (unit ? `, in ${UNITS[unit]}` : "");
  if (choices) {
    return field(label, h("select", { name }, options(choices.map((c) => [c, words(c)]))), hint);
  }
  if (type === "boolean") {
    return field(label, h("select", { name }, options(FLAG, String(value))), hint);
  }
  const kinds = {
    number: { type: "number", step: "any", min, max },
    integer: { type: "number", min, max },
    array: { pattern: "[0-9, ]*", placeholder: "1, 2" },
  };
  return field(label, h("input", { name, required, value, ...kinds[type] }), hint);
}

function argumentsFrom(fields, values) {
  const read = {
    string: String,
    boolean: (text) => text === "true",
    array: (text) => (text.match(/\d+/g) ?? []).map(Number),
  };
  const given = fields.filter(({ name }) => values[name] !== "");
  return Object.fromEntries(
    given.map(({ name, type }) => [name, (read[type] ?? Number)(values[name])]),
  );
}

function jarField(cabinet, chosen) {
  const choices = jarsOf(cabinet).map(({ id, name }) => [id, name]);
  return field("Jar", h("select", { name: "jar" }, options(choices, chosen)));
}

function jarFrom(id) {
  const [string, jar] = id.split("/");
  return { string, jar: Number(jar) };
}

export function setMains(on) {
  const action = on ? "restore_mains" : "fail_mains";
  return atOnce(() => post("demo", { action }), on ? "Mains is restored" : "Mains has failed");
}

const JAR_ACTIONS = {
  weaken: ["It loses nearly half its capacity, which shows in the next outage.", "weakened"],
  overheat: ["It warms to 52 °C, and stays there until it is fixed.", "heating up"],
  mend: ["It gets its capacity back and cools down.", "fixed"],
};

export async function changeJar(view, change) {
  if (!(await signedIn())) return;
  const [description, outcome] = JAR_ACTIONS[change];
  const cabinets = view.cabinet ? [view.cabinet] : (view.fleet?.featured ?? []);
  const jarsIn = (cabinet) =>
    h(
      "optgroup",
      { label: cabinet.name },
      options(
        jarsOf(cabinet).map(({ id, name }) => [
          `${cabinet.name} ${id}`,
          `${cabinet.name}: ${name}`,
        ]),
        `${view.name} ${view.jar}`,
      ),
    );
  const verb = change === "mend" ? "Fix" : words(change);
  ask({
    title: `${verb} a simulated jar`,
    action: verb,
    body: [
      h("p", description),
      field("Jar", h("select", { name: "jar", required: true }, cabinets.map(jarsIn))),
    ],
    submit(values) {
      const [cabinet, id] = values.jar.split(" ");
      const body = { action: `${change}_jar`, cabinet, ...jarFrom(id) };
      return attempt(() => post("demo", body), `Jar ${body.jar} of ${cabinet} is ${outcome}`);
    },
  });
}
