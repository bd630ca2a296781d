#!/usr/bin/env node
// Says that an order was paid: producer.mjs 1042

import { connect } from "node:net";
import { json } from "node:stream/consumers";

/**
 * Resolves once the event is on disk. After any rejection, call it again with the same id.
 * @param {{ type: string, id: string, payload: unknown }} event
 * @returns {Promise<{ id: string, duplicate: boolean, endpoints: number }>}
 */
async function submit(event) {
  const connection = connect(process.env.HOOKSPOOL_SOCKET ?? "/run/hookspool/events.sock");
  const reply = await json(connection.end(JSON.stringify(event)));
  if (reply.error) throw new Error(reply.error.message);
  return reply;
}

const order = Number(process.argv[2]);
console.log(JSON.stringify(await submit({ type: "order.paid", id: `order-${order}-paid`, payload: { order } })));
