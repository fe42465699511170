// What a user can do: sign in, acknowledge, command, download, and in the demo change the equipment.

import { get, getFile, getSite, messageOf, post, remove, sendCommand, token } from "./api.js";
import { ask, field, options, toast } from "./dialog.js";
import { h } from "./dom.js";
import { isoDay, words } from "./format.js";
import { icon, jarsOf } from "./parts.js";
import { lacksRole, refresh, store } from "./store.js";

const UNITS = { s: "seconds", a: "amperes" };
const FLAG = Object.entries({ true: "Yes", false: "No" });
const UNANSWERED = "The controller did not answer. Check the events to see whether it acted.";
const FILE_KEPT_MS = 60000;

/** Resolves to whether a user is now signed in. */
export async function signIn() {
  const { has_users } = await get("session").catch(() => ({}));
  if (!has_users) return signInWithToken();
  let wantsToken = false;
  const useToken = ({ target }) => {
    wantsToken = true;
    target.closest("dialog").close();
  };
  const input = (name, more) => h("input", { name, required: true, ...more });
  const done = await ask({
    title: "Sign in",
    action: "Sign in",
    body: [
      field(
        "Name",
        input("name", { autocomplete: "username", autocapitalize: "off", maxlength: 64 }),
      ),
      field("Password", input("password", { type: "password", autocomplete: "current-password" })),
      h("button.link", { type: "button", onclick: useToken }, "Use the token instead"),
    ],
    async submit({ name, password }) {
      try {
        return await adopt((await post("session", { name: name.trim(), password })).token);
      } catch (error) {
        return messageOf(error);
      }
    },
  });
  return wantsToken ? signInWithToken() : done;
}

function signInWithToken() {
  return ask({
    title: "Sign in",
    action: "Sign in",
    body: field(
      "Token",
      h("input", { name: "token", type: "password", required: true, autocomplete: "off" }),
      "The site file's http.token, or else the file console-token in the controller's data folder.",
    ),
    submit: (values) => adopt(values.token.trim()),
  });
}

/** Keep a token if the controller accepts it. Returns the error message, if there is one. */
async function adopt(given) {
  token.set(given);
  try {
    store.site = await getSite();
    if (store.site.user) {
      refresh();
      return null;
    }
  } catch (error) {
    if (error.status !== 401) return messageOf(error);
  }
  token.set(null);
  return "That is not the console's token. Check it and try again.";
}

export async function signOut() {
  await remove("session").catch(() => {});
  token.set(null);
  refresh();
}

/** Whether the user has the role. It asks for a sign-in first, and says why `what` is refused. */
export async function permitted(role, what) {
  if (!(store.site?.user || (await signIn()))) return false;
  if (!lacksRole(role)) return true;
  const { name, role: own } = store.site.user;
  toast("warning", `${what} needs the role ${role}. ${name} has the role ${own}.`);
  return false;
}

/** A link can carry no token, so the file is fetched first and then handed to the browser. */
export async function download(path) {
  try {
    const file = await getFile(path);
    const href = URL.createObjectURL(file);
    Object.assign(document.createElement("a"), { href, download: file.name }).click();
    setTimeout(() => URL.revokeObjectURL(href), FILE_KEPT_MS);
  } catch (error) {
    toast("critical", messageOf(error));
  }
}

/** Send something, and return the error message, if there is one. */
export async function attempt(send, success) {
  try {
    const reply = await send();
    if (!reply.ok) return reply.message;
    const pending = reply.applied === false;
    const confirmation = pending ? " The edge has not carried it out yet." : "";
    toast(pending ? "warning" : "ok", `${success ?? reply.message}.${confirmation}`);
  } catch (error) {
    return messageOf(error, UNANSWERED);
  } finally {
    refresh();
  }
}

export function noteField() {
  return field(
    "Note",
    h("input", { name: "note", maxlength: 500 }),
    "Optional; kept with the event.",
  );
}

/** One alarm, or all of a cabinet's. */
export async function acknowledge(cabinet, { code, string, jar, title, message } = {}) {
  if (!(await permitted("operator", "Acknowledging"))) return;
  ask({
    title: `${title ?? "All alarms"}: ${cabinet}`,
    action: "Acknowledge",
    body: [message && h("p", message), noteField()],
    submit: ({ note }) =>
      attempt(() => sendCommand(cabinet, "acknowledge", { code, string, jar, note })),
  });
}

export async function openCommand({ cabinet, jar: chosen }, form) {
  if (!(await permitted(cabinet.roles[form.name], words(form.name)))) return;
  const namesJar = form.fields.some(({ name }) => name === "jar");
  const fields = form.fields.filter(
    ({ name, type }) =>
      !["string", "jar"].includes(name) && (type !== "array" || cabinet.state.bank),
  );
  // The id changes only after a reply. So if the reply is lost, sending again cannot act twice.
  let id = newId();
  const send = async (values) => {
    const given = { ...jarFrom(values.jar), ...argumentsFrom(fields, values) };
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
      namesJar && jarField(cabinet, chosen),
      fields.map(argumentField),
      noteField(),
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
    date: { type: "date", max: isoDay(Date.now()) },
    array: { pattern: "[0-9, ]*", placeholder: "1, 2" },
  };
  return field(label, h("input", { name, required, value, ...kinds[type] }), hint);
}

function argumentsFrom(fields, values) {
  const read = {
    string: String,
    date: String,
    boolean: (text) => text === "true",
    array: (text) => (text.match(/\d+/g) ?? []).map(Number),
  };
  const given = fields.filter(({ name }) => values[name] !== "");
  return Object.fromEntries(
    given.map(({ name, type }) => [name, (read[type] ?? Number)(values[name])]),
  );
}

export function jarOptions(cabinet, chosen) {
  return options(
    jarsOf(cabinet).map(({ id, name }) => [id, name]),
    chosen,
  );
}

/** `none` is the text of a first choice that names no jar. */
export function jarField(cabinet, chosen, none) {
  const choices = [none && options([["", none]]), jarOptions(cabinet, chosen)];
  return field("Jar", h("select", { name: "jar" }, choices));
}

/** The arguments for a jar's id, such as "a/7". */
export function jarFrom(id) {
  const [string, jar] = id?.split("/") ?? [];
  return jar ? { string, jar: Number(jar) } : {};
}

export async function setMains(on) {
  if (!(await permitted("administrator", "Changing the simulation"))) return;
  const send = () => post("demo", { action: on ? "restore_mains" : "fail_mains" });
  const problem = await attempt(send, on ? "Mains is restored" : "Mains has failed");
  if (problem) toast("critical", problem);
}

const JAR_ACTIONS = {
  weaken: ["It loses nearly half its capacity, which shows in the next outage.", "weakened"],
  overheat: ["It warms to 52 °C, and stays there until it is fixed.", "heating up"],
  mend: ["It gets its capacity back and cools down.", "fixed"],
};

export async function changeJar(view, change) {
  if (!(await permitted("administrator", "Changing the simulation"))) return;
  const [description, outcome] = JAR_ACTIONS[change];
  const cabinets = view.cabinet ? [view.cabinet] : (await get("fleet")).featured;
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
