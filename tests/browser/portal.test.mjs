// One customer's visit: in a frame on another site, behind a proxy under a path, at a phone's width, and by
// keyboard alone. The tests run in order and share the page.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { before, test } from "node:test";
import { Webhook } from "standardwebhooks";
import { MARKUP, cli, dir, inspect, openBrowser, serve, startDaemon, startProxy, startReceiver, until } from "./harness.mjs";

const statuses = {};
let page, frame, complaints, proxy, receiver, link, secret;

const shows = (words) => frame.getByText(words).first().waitFor();
const send = (type, id, payload) => cli(["send", type, JSON.stringify(payload), "--id", id, "--tenant", "acme"]);
const endpoint = () => cli(["endpoint", "list", "--tenant", "acme"]).items[0];
const verified = () => receiver.requests.map(({ body, headers }) => new Webhook(secret).verify(body, headers));

async function tabTo(target) {
  await target.waitFor();
  for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement && document.hasFocus())); presses++) {
    assert.ok(presses < 150, `Tab never reaches ${target}`);
    await page.keyboard.press("Tab");
  }
}

async function press(target, key = "Enter") {
  await tabTo(target);
  await page.keyboard.press(key);
  await frame.locator("body:not([aria-busy])").waitFor();
}

async function type(label, text) {
  await tabTo(frame.getByRole("textbox", { name: label }).first());
  await page.keyboard.type(text);
}

const button = (name) => press(frame.getByRole("button", { name, exact: true }));
const follow = (name) => press(frame.getByRole("link", { name }).first());

before(async () => {
  proxy = await startProxy();
  const host = await serve((_, response) => {
    const listener = `<script>addEventListener("message", ({ data }) => (document.title = data.type))</script>`;
    const style = "position: fixed; inset: 0; width: 100%; height: 100%; border: 0";
    response.writeHead(200, { "Content-Type": "text/html" }).end(`<!doctype html>${listener}<iframe style="${style}" src="${link.url}"></iframe>`);
  });
  const application = host.replace("127.0.0.1", "localhost");
  receiver = await startReceiver(statuses);
  writeFileSync(`${dir}/logo.svg`, '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="#fc0"/></svg>');
  const daemon = await startDaemon(`[portal]
    listen = "127.0.0.1:0"
    url = "${proxy.url}/settings/webhooks"
    frame_ancestors = ["${application}"]
    title = "Shop webhooks"
    logo_file = "logo.svg"
    accent = "#fc0"
    [[event_type]]
    type = "order.paid"
    description = "A customer has paid"
    filters = [{ name = "region", description = "Where it is shipped." }]
    [[event_type]]
    type = "order.refunded"
    description = "Money went back"`);
  proxy.port = daemon.portalPort;
  link = cli(["portal", "link", "acme"]);
  ({ page, complaints } = await openBrowser([proxy.url, application], { width: 360, height: 800 }));
  await page.goto(application);
  frame = page.frames()[1];
});

test("the link leads to an empty portal, and its token leaves the address", async () => {
  await shows("No endpoints yet");
  assert.equal(await frame.title(), "Endpoints · Shop webhooks");
  assert.ok(!(await frame.evaluate(() => location.href)).includes(link.token));
  await inspect(frame, "portal-empty");
  await follow("which events there are");
  await shows("A customer has paid");
  await inspect(frame, "portal-event-types");
});

test("an endpoint is added with a filter and a previewed template, and tested", async () => {
  await follow("Endpoints");
  await follow("Add endpoint");
  await type("URL", `${receiver.url}/orders`);
  await type("Description", "Order desk");
  await press(frame.getByRole("checkbox", { name: "order.paid" }), "Space");
  await type("Only where", "north, south");
  await press(frame.locator("summary", { hasText: "Template and preview" }));
  await type("Template", '{"sum": {{ payload.total }}}');
  await button("Preview");
  assert.match(await frame.locator("#preview").innerText(), /webhook-signature[^]*"sum": 1250/);
  await inspect(frame, "portal-add");
  await button("Add endpoint");
  secret = await frame.locator(".secret").innerText();
  await button("Copy");
  await shows("Copied");
  assert.deepEqual(endpoint().events, [{ type: "order.paid", filters: { region: ["north", "south"] } }]);
  await button("Test");
  await shows("The test passed");
});

test("a delivery appears by itself, and is sent again", async () => {
  send("order.paid", "order-1", { total: 99, region: "north" });
  await follow("order-1");
  await inspect(frame, "portal-event");
  await button("Resend to Order desk");
  await shows("Queued for Order desk");
  await until(() => receiver.requests.length === 3);
  assert.deepEqual(verified().slice(1).map(({ id, data }) => [id, data]), [["order-1", { sum: 99 }], ["order-1", { sum: 99 }]]);
});

test("what has died is counted, and then recovered", async () => {
  statuses["/orders"] = 400;
  for (const id of ["order-2", "order-3"]) send("order.paid", id, { total: 5, region: "south" });
  await until(() => endpoint().dead === 2);
  await follow("Attempts");
  await inspect(frame, "portal-attempts");
  await follow("HTTP 400");
  await shows("Rebuilt, not recorded");
  await shows(MARKUP);
  await inspect(frame, "portal-attempt");
  delete statuses["/orders"];
  await follow("Order desk");
  await inspect(frame, "portal-endpoint");
  await button("Recover dead events");
  await shows("Replay 2 dead events of Order desk");
  await inspect(frame, "portal-question");
  assert.equal(endpoint().dead, 2);
  await button("Replay");
  await until(() => endpoint().delivered === 4);
});

test("the back button keeps the visit", async () => {
  await follow("Edit");
  assert.equal(await frame.getByRole("textbox", { name: "URL" }).first().inputValue(), `${receiver.url}/orders`);
  await frame.evaluate(() => history.back());
  await button("Show the secret");
  assert.equal(await frame.locator(".secret").innerText(), secret);
});

test("revoking ends the visit and tells the application; no cookie was needed, and no token reached a log", async () => {
  cli(["portal", "revoke", "acme"]);
  await shows("This link has expired");
  await until(async () => (await page.title()) === "hookspool.expired");
  await inspect(frame, "portal-expired");
  assert.deepEqual(await page.context().cookies(), []);
  assert.deepEqual(proxy.seen.filter(({ path, headers }) => `${path}${headers.referer}`.includes("hsp_")), []);
  assert.deepEqual(complaints, []);
});
