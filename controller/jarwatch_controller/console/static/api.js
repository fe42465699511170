// Talk to the controller. Addresses are relative, so that a proxy may serve the console anywhere.

const TIMEOUT_MS = { GET: 4000, POST: 10000, DELETE: 4000 };
/** For what the controller reads from its disk. */
export const STORED_TIMEOUT_MS = 30000;
const FILE_TIMEOUT_MS = 120000;
const COMMAND_LIFE_MS = 15000;

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The controller's own reason for a failed request, or `unanswered` if it gave none. */
export function messageOf(error, unanswered = "The controller did not answer.") {
  return error instanceof Refusal ? error.message : unanswered;
}

/** A setting kept in local storage. If the browser forbids that, it lasts as long as the page. */
export function setting(name) {
  const attempt = (action) => {
    try {
      return action(localStorage, `jarwatch.${name}`);
    } catch {
      return null;
    }
  };
  let value = attempt((storage, key) => storage.getItem(key));
  return {
    get: () => value,
    set(next) {
      value = next;
      attempt((storage, key) => (next ? storage.setItem(key, next) : storage.removeItem(key)));
    },
  };
}

export const token = setting("token");

let serverAheadMs = 0;

/** The controller's clock, which labels history and decides whether a command has expired. */
export const serverNow = () => Date.now() + serverAheadMs;

export async function getSite() {
  const site = await get("site");
  serverAheadMs = Date.parse(site.time) - Date.now();
  return site;
}

const json = (response) => response.json();

export const get = (path, timeoutMs) => request("GET", path, undefined, timeoutMs).then(json);
export const post = (path, body) => request("POST", path, JSON.stringify(body)).then(json);
export const remove = (path) => request("DELETE", path);
export const upload = (path, file) => request("POST", path, file, FILE_TIMEOUT_MS).then(json);

export async function getFile(path) {
  const response = await request("GET", path, undefined, FILE_TIMEOUT_MS);
  const name = response.headers.get("Content-Disposition").match(/filename="(.+)"/)[1];
  return new File([await response.blob()], name, { type: "text/csv" });
}

export const cabinetPath = (name) => `cabinets/${encodeURIComponent(name)}`;

/** The command expires, so that a delayed one cannot act after the user has given up. */
export function sendCommand(cabinet, name, fields) {
  const expires_at = new Date(serverNow() + COMMAND_LIFE_MS).toISOString();
  return post(`${cabinetPath(cabinet)}/commands/${name}`, { ...fields, expires_at });
}

async function request(method, path, body, timeoutMs = TIMEOUT_MS[method]) {
  const headers = typeof body === "string" ? { "Content-Type": "application/json" } : {};
  if (token.get()) headers.Authorization = `Bearer ${token.get().replace(/[^!-~]/g, "?")}`;
  const signal = AbortSignal.timeout(timeoutMs);
  const response = await fetch(`api/${path}`, { method, headers, body, signal });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ message: response.statusText }));
  throw new Refusal(response.status, refusal.message);
}
