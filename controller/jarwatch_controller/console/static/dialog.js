// Ask the user something, and tell them how it went.

import { h, render } from "./dom.js";
import { icon } from "./parts.js";

const TOAST_MS = { ok: 6000, warning: 12000, critical: 20000 };

export function toast(level, text) {
  const element = document.getElementById("toasts").appendChild(document.createElement("p"));
  element.className = `toast ${level}`;
  element.onclick = () => element.remove();
  render(element, icon(level), h("span", text));
  setTimeout(() => element.remove(), TOAST_MS[level]);
}

export function field(label, control, hint) {
  return h("label.field", h("span", label), control, hint && h("small", hint));
}

export function options(choices, chosen) {
  return choices.map(([value, text]) => h("option", { value, selected: value === chosen }, text));
}

/**
 * Show a form until it is cancelled or `submit`, given its values, returns no error message.
 * Resolves to whether it was submitted.
 */
export function ask({ title, body, action, dangerous = false, submit }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", title);
  const onsubmit = async (event) => {
    event.preventDefault();
    const values = Object.fromEntries(new FormData(event.target));
    draw({ busy: true });
    const problem = await submit(values);
    if (!problem) dialog.close("done");
    else if (dialog.open) draw({ problem });
    else toast("critical", problem);
  };
  const draw = ({ busy, problem }) =>
    render(
      dialog,
      h(
        "form",
        { onsubmit },
        h("h2", title),
        body,
        problem && h("p.notice.critical", { role: "alert" }, icon("critical"), problem),
        h(
          "footer",
          h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"),
          h("button", { class: dangerous ? "primary danger" : "primary", disabled: busy }, action),
        ),
      ),
    );
  draw({});
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}
