// The world changes under an open page of the portal, whose daemon uses PostgreSQL.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import { cli, documentedFrame, inspect, openBrowser, refresh, serve, startDaemon, startProxy, startRelay } from "./harness.mjs";

let page, frame, complaints, proxy, application, config, daemon, database, account;

const press = (name) => frame.getByRole("button", { name, exact: true }).click();
const follow = (name) => frame.getByRole("link", { name, exact: true }).first().click();
const shows = (words) => frame.getByText(words).first().waitFor({ timeout: 90_000 });
const box = (name) => frame.getByRole("textbox", { name }).first();
const descriptions = (tenant) => cli(["endpoint", "list", "--tenant", tenant]).items.map(({ description }) => description);

async function start() {
  daemon = await startDaemon(config);
  proxy.port = daemon.portalPort;
}

async function open(host, tenant) {
  account = tenant;
  await page.goto(`${application}/${host}`);
  frame = page.frames()[1];
  await shows("No endpoints yet");
}

async function fillNewEndpoint(host, tenant) {
  await open(host, tenant);
  await follow("Add endpoint");
  await box("URL").fill(`${application}/receiver`);
  await box("Description").fill("Typed with care");
}

before(async () => {
  [proxy, database] = [await startProxy(), await startRelay(process.env.HOOKSPOOL_TEST_POSTGRES)];
  const reloader = `<script>addEventListener("message", ({ data }) => data.type === "hookspool.expired" && location.reload())</script>`;
  const host = await serve((request, response) => {
    if (request.url === "/webhooks-link") return response.end(JSON.stringify(cli(["portal", "link", account])));
    const plain = () => `${reloader}<iframe style="width: 100%; height: 90vh; border: 0" src="${cli(["portal", "link", account]).url}"></iframe>`;
    const frame = request.url === "/plain" ? plain() : documentedFrame(proxy.url);
    response.writeHead(200, { "Content-Type": "text/html" }).end(`<!doctype html><body style="margin: 0">${frame}`);
  });
  application = host.replace("127.0.0.1", "localhost");
  config = `storage.postgres = "${database.url}"
    portal = { listen = "127.0.0.1:0", url = "${proxy.url}/webhooks", frame_ancestors = ["${application}"] }`;
  await start();
  ({ page, complaints } = await openBrowser([proxy.url, application], { width: 1200, height: 800 }));
});

test("the link ends over a filled form, which the documented frame sends with a new link", async () => {
  await fillNewEndpoint("documented", "renewed");
  cli(["portal", "revoke", "renewed"]);
  await press("Add endpoint");
  await shows("Added.");
  assert.deepEqual(descriptions("renewed"), ["Typed with care"]);
});

test("a plain frame keeps the form and calls it unsaved, and its application does not reload over it", async () => {
  await fillNewEndpoint("plain", "stranded");
  cli(["portal", "revoke", "stranded"]);
  await shows("what you typed is not saved");
  await press("Add endpoint");
  await frame.locator("body:not([aria-busy])").waitFor();
  assert.deepEqual([await box("Description").inputValue(), descriptions("stranded")], ["Typed with care", []]);
  await inspect(frame, "portal-unsaved");
  await Promise.all([page.waitForEvent("load"), follow("Cancel")]);
});

test("the account switches over a filled form, which is saved for neither", async () => {
  await fillNewEndpoint("documented", "former");
  account = "latter";
  cli(["portal", "revoke", "former"]);
  await press("Add endpoint");
  await shows("The account has changed, so what you typed was not saved");
  assert.deepEqual([await frame.locator(".tenant").innerText(), descriptions("former"), descriptions("latter")], ["latter", [], []]);
});

test("the answer is lost and the link ends, and the second try still takes effect once", async () => {
  await fillNewEndpoint("documented", "unlucky");
  proxy.losesAnswers = true;
  await press("Add endpoint");
  await shows("No answer came");
  proxy.losesAnswers = false;
  cli(["portal", "revoke", "unlucky"]);
  await press("Add endpoint");
  await frame.locator(".secret").waitFor();
  assert.deepEqual(descriptions("unlucky"), ["Typed with care"]);
});

test("the daemon stops under a list, which says so and then recovers", async () => {
  await open("documented", "waiting");
  await follow("Events");
  await frame.getByRole("heading", { name: "Events" }).waitFor();
  await daemon.stop();
  await shows("The service does not answer. This page is as it was at");
  await start();
  cli(["send", "order.paid", "{}", "--id", "after-the-stop", "--tenant", "waiting"]);
  await shows("after-the-stop");
  assert.equal(await frame.locator("#connection").count(), 0);
});

test("the database stops: the page says so, and the next page loads by itself once it is back", async () => {
  database.cut();
  await refresh(frame);
  await shows(/The service has a fault.*This page is as it was at/);
  await follow("Attempts");
  await frame.locator("body[data-retry]").waitFor({ timeout: 90_000 });
  database.heal();
  await shows("Every request, and how it was answered");
  assert.deepEqual(complaints, []);
});

test("an open page follows its endpoint from added to deleted, and Back from a question leads to it", async () => {
  await open("documented", "follower");
  cli(["endpoint", "add", "followed", `${application}/receiver`, "--tenant", "follower"]);
  await refresh(frame);
  await follow("followed");
  await press("Test");
  await shows("The test");
  await press("Delete the endpoint");
  await shows("Delete followed?");
  await frame.evaluate(() => history.back());
  await shows("Signing secret");
  cli(["endpoint", "remove", "followed"]);
  await refresh(frame);
  await shows("Only its history is left");
});
