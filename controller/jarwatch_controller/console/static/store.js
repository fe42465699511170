// All that the page knows. Whoever changes it calls changed(), and the page is drawn again.

export const store = {
  site: null,
  /** "connecting", "live", "lost", or "locked" while reading needs a token that we lack. */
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

export function update(target, changes) {
  Object.assign(target, changes);
  changed();
}
