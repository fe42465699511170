// An independent BACnet client: `node bacnet_client.js OWN_PORT GATEWAY_PORT`.
// Each line of input is one request as JSON. Each line of output is an answer or a notification.
const readline = require("node:readline");
const { default: Client } = require("@bacnet-js/client");

const [ownPort, gatewayPort] = process.argv.slice(2);
// By default it would listen on every interface, and broadcast.
const client = new Client({
  port: Number(ownPort),
  interface: "127.0.0.1",
  broadcastAddress: `127.0.0.1:${gatewayPort}`,
  apduTimeout: 20000,
});
const gateway = { address: `127.0.0.1:${gatewayPort}` };
const ALL = 8, CONFIRMED_COV_NOTIFICATION = 1;
const say = (message) => console.log(JSON.stringify(message));
const plain = (values) => values.map((each) => each.value);

const requests = {
  whoIs: () => new Promise((resolve) => {
    client.once("iAm", (message) => resolve(message.payload));
    client.whoIs(gateway);
  }),
  read: async (object, property, options = {}) =>
    plain((await client.readProperty(gateway, object, property, options)).values),
  readAll: async (objectId) => {
    const answer = await client.readPropertyMultiple(gateway, [{ objectId, properties: [{ id: ALL }] }]);
    return Object.fromEntries(answer.values[0].values.map((each) => [each.id, plain(each.value)]));
  },
  write: (object, property, value) => client.writeProperty(gateway, object, property, [value], {}),
  writeMultiple: (objectId, id, value) =>
    client.writePropertyMultiple(gateway, [{ objectId, values: [{ property: { id, index: 0xffffffff }, value: [value], priority: 8 }] }]),
  subscribe: (object, confirmed, lifetime) => client.subscribeCov(gateway, object, 1, false, confirmed, lifetime),
  cancel: (object) => client.subscribeCov(gateway, object, 1, true, false, 0),
};

function notified({ payload }) {
  const [value, flags] = payload.values.map((each) => each.value[0].value);
  say({ changed: payload.monitoredObjectId.instance, value, fault: Boolean(flags.value[0] & 2) });
}
client.on("covNotifyUnconfirmed", notified);
client.on("covNotify", (message) => {
  client.simpleAckResponse(gateway, CONFIRMED_COV_NOTIFICATION, message.invokeId);
  notified(message);
});
client.on("listening", async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...args] = JSON.parse(line);
    await requests[name](...args).then(
      (answer) => say({ answer: answer ?? null }),
      (error) => say({ error: error.message }),
    );
  }
  process.exit(0);
});
