// All that the page knows. Whoever changes it calls changed(), and the page is drawn again.

export const store = {
  site: null,
  /** "connecting", "live", "lost", or "locked" while reading needs a sign-in. */
  link: "connecting",
  answeredAt: null,
  forms: [],
  /** The data of the open page. It is replaced on navigation, so late answers have no effect. */
  view: null,
};

const listeners = new EventTarget();

export const changed = () => listeners.dispatchEvent(new Event("change"));
export const onChange = (listener) => listeners.addEventListener("change", listener);

/** For a change on the controller: ask for everything again now. */
export const refresh = () => listeners.dispatchEvent(new Event("refresh"));
export const onRefresh = (listener) => listeners.addEventListener("refresh", listener);

/** Keep a page's choices in its address, so that it can be reloaded or sent to someone. */
export function setQuery(view, query) {
  view.query = Object.fromEntries(Object.entries(query).filter(([, value]) => value));
  const text = `?${new URLSearchParams(view.query)}`.replace(/\?$/, "");
  history.replaceState(null, "", location.hash.split("?")[0] + text);
  refresh();
}

const ROLES = ["viewer", "operator", "administrator"];

/** Whether a user is signed in whose role is too low. The controller checks this as well. */
export function lacksRole(role) {
  const user = store.site?.user;
  return Boolean(user) && ROLES.indexOf(user.role) < ROLES.indexOf(role);
}

export function update(target, changes) {
  Object.assign(target, changes);
  changed();
}
