// One operator's visit, from signing in to signing out. The tests run in order and share the page.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import { Webhook } from "standardwebhooks";
import { MARKUP, cli, inspect as inspectFrame, openBrowser, startDaemon, startReceiver, status, until } from "./harness.mjs";

const TOKEN = "the-token-of-the-admin";
const statuses = { "/billing": 400, "/warehouse": 503 };
let page, complaints, home, receiverUrl, requests;

const press = (name) => page.getByRole("button", { name, exact: true }).click();
const shows = (words) => page.getByText(words).first().waitFor();
const box = (name) => page.getByRole("textbox", { name }).first();

async function inspect(name) {
  await inspectFrame(page.mainFrame(), name);
  assert.match(await page.title(), /hookspool/);
}

before(async () => {
  ({ url: receiverUrl, requests } = await startReceiver(statuses));
  const endpoint = (name, more) => `[[endpoint]]\nname = "${name}"\nurl = "${receiverUrl}/${name}"\n${more}\n`;
  await startDaemon(`listen.http = "127.0.0.1:0"
    listen.token = "${TOKEN}"
    portal.listen = "127.0.0.1:0"
    defaults.secret = "whsec_dGhlIHNlY3JldCB0aGF0IHRoZSB0ZXN0cyBzaGFyZQ=="
    ${endpoint("analytics", 'events = ["order.*"]\nbatch.timeout = 1')}
    ${endpoint("billing", 'events = ["invoice.*"]')}
    ${endpoint("warehouse", 'events = ["order.*", "invoice.*"]')}
    ${Array.from({ length: 60 }, (_, number) => endpoint(`shop-${number}`, `tenant = "customer-${number}"`)).join("")}`);
  home = `http://${cli(["status"]).http}`;
  cli(["send", "invoice.due", JSON.stringify({ total: 1250, lines: [{ sku: "A-1001" }], note: MARKUP }), "--id", "invoice-7"]);
  cli(["send", "--file", "-"], '{"type":"order.paid","payload":{}}\n'.repeat(120));
  await until(() => status("billing").dead === 1 && status("warehouse").state === "failing" && !status("analytics").pending);
  ({ page, complaints } = await openBrowser([home], { width: 1200, height: 800 }));
});

test("signing in by keyboard leads to the page that was wanted", async () => {
  await page.goto(`${home}/dead`);
  await page.getByLabel("Admin token").pressSequentially("wrong\n");
  await shows("That is not the admin token");
  await inspect("login");
  await page.getByLabel("Admin token").pressSequentially(`${TOKEN}\n`);
  await page.waitForURL(`${home}/dead`);
  await inspect("dead");
  for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
  await page.waitForURL(`${home}/`);
});

test("the overview puts trouble first, and charts both outcomes", async () => {
  assert.match(await page.locator("tbody tr").first().innerText(), /warehouse[^]*failing[^]*HTTP 503/);
  assert.ok((await page.locator("svg rect.good:not([height='0'])").count()) && (await page.locator("svg rect.bad:not([height='0'])").count()));
  await inspect("overview");
  await page.getByRole("link", { name: "warehouse" }).click();
  await press("Retry now");
  await shows("Retry all failed events of warehouse now?");
  await press("Retry");
  await shows("All retries are due now");
  await inspect("endpoint");
});

test("endpoints are paged, searched and narrowed to a tenant, whose link is made there", async () => {
  await page.goto(home);
  await page.getByRole("link", { name: "Next page" }).click();
  await shows("51 to 63 of 63 endpoints");
  await box("Search").pressSequentially("P-59\n");
  await page.waitForURL(/search=P-59/);
  assert.equal(await page.locator("tbody tr").count(), 1);
  await page.getByRole("link", { name: "customer-59" }).click();
  await press("Make a portal link");
  assert.match(await page.locator(".secret").innerText(), /#hsp_/);
  await inspect("tenant");
});

test("the list of events refreshes by itself", async () => {
  await page.getByRole("link", { name: "Events", exact: true }).click();
  await page.waitForURL(/events/);
  cli(["send", "user.left", "{}", "--id", "user-9"]);
  await page.locator("tr", { hasText: "user-9" }).getByText("unrouted").waitFor();
  await inspect("events");
});

test("an endpoint is added, tested, paused and edited, and its secret is not left on the page", async () => {
  await page.goto(`${home}/add`);
  await page.getByLabel("Name", { exact: true }).fill("billing");
  await box("URL").fill(`${receiverUrl}/support`);
  await page.getByLabel("papercups").check();
  await page.getByLabel("message:created").check();
  await press("Add endpoint");
  await shows("already");
  await inspect("add");
  await page.getByLabel("Name", { exact: true }).fill("support");
  await page.getByLabel("standard").check();
  await page.getByLabel("Other event types").fill("ticket.*, chat.closed");
  await press("Add endpoint");
  const secret = await page.locator(".secret").innerText();
  await inspect("secret");
  await page.reload();
  assert.ok(!(await page.content()).includes(secret));
  assert.deepEqual(status("support").events, ["ticket.*", "chat.closed"]);

  for (const [button, words] of [["Test", "The test passed"], ["Pause", "Paused."]]) {
    await press(button);
    await shows(words);
  }
  const verified = requests.filter(({ path }) => path === "/support").map(({ body, headers }) => new Webhook(secret).verify(body, headers));
  assert.deepEqual([verified.map(({ type }) => type), status("support").state], [["webhook.test"], "paused"]);

  await page.getByRole("link", { name: "Edit" }).click();
  assert.equal(await box("URL").inputValue(), `${receiverUrl}/support`);
  await page.getByText("Batches and order").click();
  await page.getByLabel("Send in batches").check();
  await page.getByLabel("Most events in a batch").fill("7");
  await box("Description").pressSequentially("Help desk\n");
  await shows("Saved.");
  const { description, batch, events } = status("support");
  assert.deepEqual([description, batch.max_events, events], ["Help desk", 7, ["ticket.*", "chat.closed"]]);
});

test("the picker's ticks become the endpoint's events", async () => {
  await page.goto(`${home}/add`);
  await page.getByLabel("Name", { exact: true }).fill("bot");
  await box("URL").fill(`${receiverUrl}/bot`);
  await page.getByLabel("channelio").check();
  await page.getByLabel("user.upsert").check();
  await press("Add endpoint");
  await shows("Added.");
  assert.deepEqual(status("bot").events, ["user.upsert"]);
});

test("a dead event is found by its id, shown as text, and replayed", async () => {
  await page.getByLabel("Event id").pressSequentially("invoice-7\n");
  await page.waitForURL(/invoice-7/);
  await inspect("event");
  await page.getByRole("link", { name: "HTTP 400" }).click();
  assert.equal(await page.locator("section", { hasText: "As it was recorded" }).locator("pre").last().innerText(), MARKUP);
  await inspect("attempt");
  delete statuses["/billing"];
  await page.getByRole("link", { name: "Dead queue", exact: true }).click();
  await press("Replay invoice-7");
  await shows("Queued 1 event again");
  await shows("Nothing is dead");
  await until(() => status("billing").delivered === 1);
});

test("attempts are filtered", async () => {
  await page.getByRole("link", { name: "Attempts", exact: true }).click();
  await page.waitForURL(/attempts/);
  await inspect("attempts");
  await page.getByLabel("Endpoint").fill("billing");
  await page.getByLabel("Outcome").selectOption("failed");
  await press("Filter");
  await page.waitForURL(/outcome=failed/);
  assert.equal(await page.locator("tbody tr").count(), 1);
});

test("signing out ends a visit that broke no policy and reached no other host", async () => {
  await press("Sign out");
  await page.goto(home);
  await shows("Admin token");
  assert.deepEqual(complaints, []);
});
