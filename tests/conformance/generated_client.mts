// Uses the types that openapi-typescript has generated. The arguments are the URL, the token and a receiver's URL.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { paths } from "./api.js";

const [baseUrl, token, url] = process.argv.slice(2);
const client = createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${token}` } });
const path = { name: "typescript" };

const created = await client.PUT("/v1/endpoints/{name}", {
  params: { path },
  body: { url, paused: true, metadata: { plan: "gold" }, events: [{ type: "order.paid", filters: { region: ["eu"] } }] },
});
assert.equal(created.response.status, 201);
assert.ok(created.data?.etag);
const params = { path, header: { "If-Match": created.data.etag } };
const changed = await client.PATCH("/v1/endpoints/{name}", { params, body: { description: "Zürich" } });
assert.equal(changed.data?.description, "Zürich");
assert.equal((await client.DELETE("/v1/endpoints/{name}", { params })).error?.error.code, "precondition_failed");

const event = { type: "order.paid", id: "t1", payload: { region: "eu" }, context: { shop: 7 } };
const { data } = await client.POST("/v1/events", { body: event });
assert.ok(data);
assert.deepEqual([data.duplicate, data.endpoints], [false, 1]);
const bulk = await client.POST("/v1/bulk", { body: [event, { ...event, id: "t2" }] });
assert.deepEqual(bulk.data?.map((receipt) => receipt.duplicate), [true, false]);
// @ts-expect-error An event needs a type.
assert.equal((await client.POST("/v1/events", { body: { payload: 1 } })).response.status, 400);

const listed = await client.GET("/v1/endpoints", { params: { query: { limit: 5 } } });
assert.deepEqual(listed.data?.items.map((endpoint) => endpoint.pending), [2]);
assert.equal((await client.DELETE("/v1/endpoints/{name}", { params: { path } })).response.status, 204);
