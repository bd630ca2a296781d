// Relays TCP to the host and port in its arguments, and tells its parent its own port. The message "cut" ends every
// connection and refuses new ones, until any other message.

import { connect, createServer } from "node:net";
import { pipeline } from "node:stream";

const [host, port] = process.argv.slice(2);
const clients = new Set();
let isCut = false;

const server = createServer({ noDelay: true }, (client) => {
  if (isCut) return client.destroy();
  clients.add(client);
  pipeline(client, connect({ host, port, noDelay: true }), client, () => clients.delete(client));
});
server.listen(0, "127.0.0.1", () => process.send(server.address().port));
process.on("message", (message) => {
  isCut = message === "cut";
  if (isCut) for (const client of clients) client.destroy();
});
process.on("disconnect", () => process.exit());
