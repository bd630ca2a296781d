// The world changes between showing a page of the dashboard and sending its form.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import { cli, inspect, openBrowser, refresh, startDaemon, startProxy, startReceiver, status, until } from "./harness.mjs";

const TOKEN = "the-token-of-the-admin";
const CONFIG = `listen.http = "127.0.0.1:0"\nlisten.token = "${TOKEN}"`;
let page, complaints, proxy, daemon, receiver;

const button = (name) => page.getByRole("button", { name, exact: true }).first();
const shows = (words) => page.getByText(words).first().waitFor();
const box = (name) => page.getByRole("textbox", { name }).first();
const add = (name, path = name) => cli(["endpoint", "add", name, "--url", `${receiver.url}/${path}`, "--events", `${name}.*`]);
const send = (name, count) => cli(["send", "--file", "-"], `{"type":"${name}.made","payload":{}}\n`.repeat(count));
const described = (words) => cli(["endpoint", "list"]).items.filter(({ description }) => description === words);

async function start() {
  daemon = await startDaemon(CONFIG);
  proxy.port = daemon.httpPort;
}

async function signIn(tab) {
  await tab.getByLabel("Admin token").fill(TOKEN);
  await tab.getByRole("button", { name: "Sign in" }).click();
  await tab.getByRole("button", { name: "Sign out" }).waitFor();
}

async function signInFromAnotherTab() {
  const [tab] = await Promise.all([page.context().waitForEvent("page"), page.getByRole("link", { name: "Sign in again" }).click()]);
  await signIn(tab);
  await tab.close();
}

async function fillNewEndpoint(description) {
  await page.goto(`${proxy.url}/add`);
  await box("URL").fill(`${receiver.url}/new`);
  await box("Description").fill(description);
  await page.getByLabel("Other event types").fill("never.sent");
}

before(async () => {
  [proxy, receiver] = [await startProxy(), await startReceiver({ "/refusing": 400 })];
  await start();
  ({ page, complaints } = await openBrowser([proxy.url], { width: 1200, height: 800 }));
  await page.goto(proxy.url);
  await signIn(page);
});

test("events die while the question is open, and only those that were counted are dropped", async () => {
  add("dying", "refusing");
  send("dying", 7);
  await until(() => status("dying").dead === 7);
  await page.goto(`${proxy.url}/dead?endpoint=dying`);
  await button("Drop all").click();
  await shows("Drop 7 dead events of dying?");
  send("dying", 2);
  await until(() => status("dying").dead === 9);
  await button("Drop").click();
  await shows("Dropped 7 events");
  assert.equal(status("dying").dead, 2);
});

test("another user saves: their change stays, and an edit of the same field is a conflict", async () => {
  add("shared");
  await page.goto(`${proxy.url}/endpoints/shared/edit`);
  await box("Description").fill("Mine");
  cli(["endpoint", "update", "shared", "--url", `${receiver.url}/theirs`]);
  await button("Save").click();
  await shows("Saved.");
  await page.getByRole("link", { name: "Edit" }).click();
  assert.deepEqual([await box("URL").inputValue(), status("shared").description], [`${receiver.url}/theirs`, "Mine"]);

  await box("Description").fill("Mine again");
  cli(["endpoint", "update", "shared", "--set", "description=Theirs"]);
  await button("Save").click();
  await shows("somebody else");
  assert.deepEqual([await box("Description").inputValue(), status("shared").description], ["Mine again", "Theirs"]);
});

test("a double click acts once, even when its second half lands on the next page", async () => {
  await fillNewEndpoint("Twice");
  await button("Add endpoint").dblclick();
  await shows("Added.");
  assert.equal(described("Twice").length, 1);

  await button("Pause").click();
  await button("Resume").hover();
  const sent = proxy.seen.filter(({ method }) => method === "POST").length;
  await page.mouse.down({ clickCount: 2 });
  await page.mouse.up({ clickCount: 2 });
  await page.locator("body:not([aria-busy])").waitFor();
  assert.deepEqual([proxy.seen.filter(({ method }) => method === "POST").length, described("Twice")[0].state], [sent, "paused"]);
});

test("a second try after a lost answer is a repeat, though the page has refreshed in between", async () => {
  add("resent");
  cli(["send", "resent.made", "{}", "--id", "again-1"]);
  await until(() => status("resent").delivered === 1);
  await page.goto(`${proxy.url}/events/again-1`);
  const key = await page.locator("#list [name=form_key]").first().inputValue();
  proxy.losesAnswers = true;
  await button("Resend to resent").click();
  await shows("No answer came");
  proxy.losesAnswers = false;
  await until(() => status("resent").delivered === 2);
  await page.locator("#list time").first().evaluate((time) => time.replaceWith("stale"));
  await refresh(page);
  await page.getByText("stale").waitFor({ state: "detached" });
  assert.equal(await page.locator("#list [name=form_key]").first().inputValue(), key);
  // The refresh has kept the focus on the button that was pressed.
  await page.keyboard.press("Enter");
  await shows("Queued for resent");
  await until(() => status("resent").pending === 0);
  assert.equal(status("resent").delivered, 2);
});

test("a refresh that brings only a new key leaves the page alone", async () => {
  await page.goto(`${proxy.url}/endpoints/shared`);
  const pause = await button("Pause").elementHandle();
  await page.locator("#totals dt").first().evaluate((label) => label.append(" stale"));
  await refresh(page);
  await page.getByText("stale").waitFor({ state: "detached" });
  assert.ok(await pause.evaluate((element) => element.isConnected));
});

test("the session ends over a filled form, which is sent after signing in again", async () => {
  await fillNewEndpoint("Patient");
  await page.context().clearCookies();
  await button("Add endpoint").click();
  await shows("what you typed is not saved");
  await inspect(page.mainFrame(), "signed-out");
  await signInFromAnotherTab();
  await button("Add endpoint").click();
  await shows("Added.");
  assert.equal(described("Patient").length, 1);
});

test("the answer is lost and the daemon stops: the form stays, and takes effect once", async () => {
  await fillNewEndpoint("Interrupted");
  proxy.losesAnswers = true;
  await button("Add endpoint").click();
  await shows("No answer came");
  proxy.losesAnswers = false;
  await daemon.stop();
  await shows("The service does not answer");
  await inspect(page.mainFrame(), "stopped");
  await start();
  await signInFromAnotherTab();
  await button("Add endpoint").click();
  await page.locator(".secret").waitFor();
  assert.equal(described("Interrupted").length, 1);
});

test("the session ends over a list, to which signing in returns", async () => {
  await page.goto(`${proxy.url}/dead?endpoint=dying`);
  await page.context().clearCookies();
  await refresh(page);
  await signIn(page);
  assert.equal(page.url(), `${proxy.url}/dead?endpoint=dying`);
});

test("an endpoint is deleted under its page, which says so", async () => {
  await page.goto(`${proxy.url}/endpoints/shared`);
  cli(["endpoint", "remove", "shared"]);
  await shows(/There is no endpoint|It has been removed/);
  assert.deepEqual(complaints, []);
});
