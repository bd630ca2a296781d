// One operator's visit, from signing in to signing out. The tests run in order and share the page.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { after, before, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { chromium } from "playwright-core";
import { Webhook } from "standardwebhooks";

const { HOOKSPOOL, CHROMIUM, SCREENSHOTS } = process.env;
const TOKEN = "the-token-of-the-admin";
const MARKUP = '<script>document.title = "taken"</script>';
const dir = mkdtempSync(`${tmpdir()}/hookspool-`);
const [requests, complaints] = [[], []];
const statuses = { "/billing": 400, "/warehouse": 503 };
let daemon, browser, page, home, receiverUrl;

const cli = (args, input) => JSON.parse(execFileSync(HOOKSPOOL, ["-c", `${dir}/config.toml`, "--json", ...args], { input }));
const status = (name) => cli(["endpoint", "show", name]);
const press = (name) => page.getByRole("button", { name, exact: true }).click();
const shows = (words) => page.getByText(words).first().waitFor();

async function until(holds) {
  for (const deadline = Date.now() + 90_000; !holds(); await setTimeout(20)) assert.ok(Date.now() < deadline, `${holds}`);
}

const receiver = createServer(async (request, response) => {
  const body = await text(request);
  requests.push({ path: request.url, headers: request.headers, body });
  response.writeHead(statuses[request.url] ?? 200).end(statuses[request.url] ? MARKUP : JSON.parse(body).data?.challenge);
});

before(async () => {
  await once(receiver.listen(0, "127.0.0.1"), "listening");
  receiverUrl = `http://127.0.0.1:${receiver.address().port}`;
  const endpoint = (name, more) => `[[endpoint]]\nname = "${name}"\nurl = "${receiverUrl}/${name}"\n${more}\n`;
  const config = `listen = { socket = "events.sock", http = "127.0.0.1:0", token = "${TOKEN}" }
    storage = { dir = "data", min_free = 0 }
    network.allow = ["127.0.0.1"]
    defaults.secret = "whsec_dGhlIHNlY3JldCB0aGF0IHRoZSB0ZXN0cyBzaGFyZQ=="
    ${endpoint("analytics", 'events = ["order.*"]\nbatch.timeout = 1')}
    ${endpoint("billing", 'events = ["invoice.*"]')}
    ${endpoint("warehouse", 'events = ["order.*", "invoice.*"]')}`;
  writeFileSync(`${dir}/config.toml`, config);
  daemon = spawn(HOOKSPOOL, ["run", "-c", `${dir}/config.toml`], { stdio: ["ignore", "ignore", "pipe"] });
  for await (const line of createInterface(daemon.stderr)) if (line.includes("ready")) break;
  daemon.stderr.resume();
  home = `http://${cli(["status"]).http}`;
  cli(["send", "invoice.due", JSON.stringify({ total: 1250, lines: [{ sku: "A-1001" }], note: MARKUP }), "--id", "invoice-7"]);
  cli(["send", "--file", "-"], '{"type":"order.paid","payload":{}}\n'.repeat(120));
  await until(() => status("billing").dead === 1 && status("warehouse").state === "failing" && !status("analytics").pending);

  browser = await chromium.launch({ executablePath: CHROMIUM, args: ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] });
  page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  page.on("request", (request) => request.url().startsWith(home) || complaints.push(request.url()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && complaints.push(message.text()));
});

after(async () => {
  await browser?.close();
  daemon?.kill("SIGKILL");
  receiver.close().closeAllConnections();
  rmSync(dir, { recursive: true, maxRetries: 5 });
});

/** Checks the page in light and dark, wide and narrow. */
async function inspect(name) {
  const backgrounds = new Set();
  for (const [colorScheme, width] of [["dark", 360], ["light", 1200]]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width, `${name} scrolls sideways`);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${name}-${colorScheme}.png`, fullPage: true });
  }
  assert.equal(backgrounds.size, 2);
  assert.match(await page.title(), /hookspool/);
}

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
  await shows("All retries are due now");
  await inspect("endpoint");
});

test("an endpoint is added, verified, tested and paused, and its secret is shown once", async () => {
  await page.goto(`${home}/add`);
  await page.getByLabel("Name", { exact: true }).fill("billing");
  await page.getByLabel("URL").fill(`${receiverUrl}/support`);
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

  for (const [button, words] of [["Verify", "The handshake passed"], ["Test", "The test passed"], ["Pause", "Paused."]]) {
    await press(button);
    await shows(words);
  }
  const verified = requests.filter(({ path }) => path === "/support").map(({ body, headers }) => new Webhook(secret).verify(body, headers));
  assert.deepEqual([verified.map(({ type }) => type), status("support").state], [["webhook.verify", "webhook.test"], "paused"]);
});

test("the picker's ticks become the endpoint's events", async () => {
  await page.goto(`${home}/add`);
  await page.getByLabel("Name", { exact: true }).fill("bot");
  await page.getByLabel("URL").fill(`${receiverUrl}/bot`);
  await page.getByLabel("channelio").check();
  await page.getByLabel("user.upsert").check();
  await press("Add endpoint");
  await shows("Added.");
  assert.deepEqual(status("bot").events, ["user.upsert"]);
});

test("a dead event is found by its id, shown as text, and replayed", async () => {
  await page.getByLabel("Event id").pressSequentially("invoice-7\n");
  await page.locator("summary", { hasText: "HTTP 400" }).click();
  assert.equal(await page.locator("details[open] pre").innerText(), MARKUP);
  await inspect("event");
  delete statuses["/billing"];
  await page.getByRole("link", { name: "Dead queue" }).click();
  await press("Replay invoice-7");
  await shows("Queued 1 event again");
  await shows("Nothing is dead");
  await until(() => status("billing").delivered === 1);
});

test("attempts are filtered", async () => {
  await page.getByRole("link", { name: "Attempts" }).click();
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
