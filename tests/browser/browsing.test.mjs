// What any site does: Back keeps the place, the focus survives updates, and long names fit.

import assert from "node:assert/strict";
import { before, test } from "node:test";
import { cli, inspect, openBrowser, refresh, startDaemon, startReceiver, status, until } from "./harness.mjs";

const TOKEN = "the-token-of-the-admin";
const [LONG_TENANT, LONG_NAME] = ["T".repeat(255), "n".repeat(64)];
const statuses = { "/flaky": 503, "/refusing": 400 };
let page, complaints, home, receiver;

const link = (name) => page.getByRole("link", { name }).first();
const add = (name, path, tenant, ...more) => cli(["endpoint", "add", name, "--url", `${receiver.url}/${path}`, "--tenant", tenant, ...more]);
const openPortal = (tenant) => page.goto(cli(["portal", "link", tenant]).url);

async function follow(name) {
  await link(name).click();
  await page.locator("body:not([aria-busy])").waitFor();
}

before(async () => {
  receiver = await startReceiver(statuses);
  const daemon = await startDaemon(`listen.http = "127.0.0.1:0"\nlisten.token = "${TOKEN}"\nportal.listen = "127.0.0.1:0"`);
  home = `http://127.0.0.1:${daemon.httpPort}`;
  ({ page, complaints } = await openBrowser([home, `http://127.0.0.1:${daemon.portalPort}`], { width: 1200, height: 800 }));
  await page.goto(home);
  await page.getByLabel("Admin token").pressSequentially(`${TOKEN}\n`);
  await page.getByRole("button", { name: "Sign out" }).waitFor();
  cli(["send", "--file", "-"], Array.from({ length: 50 }, (_, number) => `{"type":"a","id":"event-${number}-","tenant":"busy","payload":{}}\n`).join(""));
});

for (const [name, open] of [["dashboard", () => page.goto(home)], ["portal", () => openPortal("busy")]]) {
  test(`Back from an event keeps the place in the ${name}`, async () => {
    await open();
    await follow(/^Events$/);
    await link("event-5-").scrollIntoViewIfNeeded();
    const place = await page.evaluate(() => scrollY);
    assert.ok(place > 1000);
    await follow("event-5-");
    await page.getByRole("heading", { name: "Payload" }).waitFor();
    await page.goBack();
    await link("event-6-").waitFor();
    await until(async () => (await page.evaluate(() => scrollY)) === place);
    if (name === "portal") assert.match(await page.locator(":focus").innerText(), /event-5-/);
  });
}

test("a timeline goes on updating around the focus", async () => {
  add("flaky", "flaky", "steady", "--set", 'retry.schedule=["1h"]');
  cli(["send", "a", "{}", "--id", "slow-1", "--tenant", "steady"]);
  await until(() => status("flaky").retrying === 1);
  await page.goto(`${home}/events/slow-1`);
  await page.keyboard.press("Tab");
  await link("HTTP 503").focus();
  delete statuses["/flaky"];
  cli(["endpoint", "retry-now", "flaky"]);
  await link("HTTP 200").waitFor();
  assert.match(await page.locator(":focus-visible").innerText(), /HTTP 503/);
});

test("when the focused row goes, the focus moves to no other row's button", async () => {
  add("picky", "refusing", "picky");
  for (const id of ["dead-1", "dead-2"]) cli(["send", "a", "{}", "--id", id, "--tenant", "picky"]);
  await until(() => status("picky").dead === 2);
  await page.goto(`${home}/dead?tenant=picky`);
  const replay = page.getByRole("button", { name: "Replay dead-1" });
  await replay.focus();
  cli(["dead", "purge", "dead-1", "--yes"]);
  await refresh(page);
  await replay.waitFor({ state: "detached" });
  assert.equal(await page.locator(":focus").getAttribute("id"), "list");
});

test("the longest names fit every page, on a phone and on a tablet too", async () => {
  add(LONG_NAME, "refusing", LONG_TENANT);
  add("described", "refusing", LONG_TENANT, "--set", `description=${"D".repeat(200)}`);
  const id = "i".repeat(200);
  cli(["send", "y".repeat(120), "{}", "--id", id, "--tenant", LONG_TENANT]);
  await until(() => status(LONG_NAME).dead === 1 && status("described").dead === 1);
  const tooWide = [];
  const measure = async (name) => {
    for (const width of [320, 900, 1200]) {
      await page.setViewportSize({ width, height: 800 });
      if ((await page.evaluate(() => document.documentElement.scrollWidth)) > width) tooWide.push(`${name} at ${width}`);
    }
  };
  const { serial } = cli(["log", "--endpoint", LONG_NAME]).items[0];
  const paths = ["", "events", `events/${id}`, "attempts", `attempts/${serial}`, "dead", `endpoints/${LONG_NAME}`, "endpoints/described", "endpoints/described/edit"];
  const { url, token } = cli(["portal", "link", LONG_TENANT]);
  for (const path of paths) {
    await page.goto(`${home}/${path}`);
    await measure(`the dashboard's /${path}`);
    await page.goto(`${new URL(url).origin}/${path}#${token}`);
    await page.locator(".tenant").waitFor();
    await measure(`the portal's /${path}`);
  }
  await page.goto(`${home}/?tenant=${LONG_TENANT}`);
  await inspect(page.mainFrame(), "long-overview");
  await page.getByRole("button", { name: "Revoke links" }).click();
  await page.getByRole("button", { name: "Revoke", exact: true }).waitFor();
  await measure("the question");
  assert.deepEqual(tooWide, []);
  await page.goto(`${home}/dead`);
  await inspect(page.mainFrame(), "long-dead");
  assert.deepEqual(complaints, []);
});
