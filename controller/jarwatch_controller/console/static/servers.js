// The servers of one cabinet: its shutdown stages, who is logged in over NUT, and who has stopped.

import { h } from "./dom.js";
import { moment, prose } from "./format.js";
import { badge, panel } from "./parts.js";

const PHASES = {
  running: ["ok", "Running"],
  signalled: ["warning", "Signalled to shut down"],
  waiting: ["warning", "Waiting for the recharge"],
  waking: ["info", "May start again"],
};
const STATUSES = {
  logged_in: ["ok", "Logged in"],
  signalled: ["warning", "Shutting down"],
  stopped: ["warning", "Stopped"],
};

export function serversPanel({ servers, state }) {
  const stages = state.shutdown_stages ?? {};
  const users = [...new Set([...Object.keys(stages), ...servers.map(({ user }) => user)])];
  if (users.length === 0) return null;
  const group = (user) => {
    const stage = Object.hasOwn(stages, user) && stages[user];
    const own = servers.filter((server) => server.user === user);
    return h(
      "div.servers",
      { key: user, role: "group", "aria-label": user },
      h("h3", user, stage && badge(...PHASES[stage.phase])),
      stage?.reason && h("p.hint", `Signalled at ${moment(stage.since)}: ${prose(stage.reason)}`),
      own.length ? h("dl.pairs", own.flatMap(row)) : h("p.hint", "No server is logged in."),
    );
  };
  return panel("Servers", null, users.map(group));
}

function row({ address, status, since }) {
  return [h("dt", address), h("dd", badge(...STATUSES[status]), " ", moment(since))];
}
