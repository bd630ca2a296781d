// A daemon, a receiver and a browser, and the checks that every page must pass.

import assert from "node:assert/strict";
import { execFileSync, fork, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createServer, request as forward } from "node:http";
import { tmpdir } from "node:os";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { after } from "node:test";
import { setTimeout } from "node:timers/promises";
import axe from "axe-core";
import { chromium } from "playwright-core";

const { HOOKSPOOL, CHROMIUM, SCREENSHOTS } = process.env;
export const MARKUP = '<script>document.title = "taken"</script>';
export const dir = mkdtempSync(`${tmpdir()}/hookspool-`);
export const cleanups = [() => rmSync(dir, { recursive: true, maxRetries: 5 })];

after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup();
});

export const cli = (args, input) => JSON.parse(execFileSync(HOOKSPOOL, ["-c", `${dir}/config.toml`, "--json", ...args], { input }));
export const status = (name) => cli(["endpoint", "show", name]);

export async function until(holds) {
  for (const deadline = Date.now() + 90_000; !(await holds()); await setTimeout(20)) assert.ok(Date.now() < deadline, `${holds}`);
}

/** Gives the server's origin. */
export async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  cleanups.push(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** It answers handshakes, and fails at the paths that are in `statuses`. */
export async function startReceiver(statuses) {
  const requests = [];
  const url = await serve(async (request, response) => {
    const body = await text(request);
    requests.push({ path: request.url, headers: request.headers, body });
    response.writeHead(statuses[request.url] ?? 200).end(statuses[request.url] ? MARKUP : JSON.parse(body).data?.challenge);
  });
  return { url, requests };
}

/**
 * A proxy to `proxy.port`, which keeps its address when the daemon restarts. `proxy.seen` has every request.
 * While `proxy.losesAnswers` is set, a form reaches the daemon and its answer does not come back.
 */
export async function startProxy() {
  const proxy = { seen: [], losesAnswers: false };
  proxy.url = await serve((request, response) => {
    const { url: path, method, headers } = request;
    proxy.seen.push({ path, method, headers });
    const relay = (answer) => {
      if (proxy.losesAnswers && method === "POST") return answer.resume(), response.destroy();
      answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    };
    const fail = () => (response.headersSent ? response.destroy() : response.writeHead(502).end("Bad Gateway"));
    request.pipe(forward({ host: "127.0.0.1", port: proxy.port, path, method, headers }, relay).on("error", fail));
  });
  return proxy;
}

/** A way to the database at `url` that can be cut. It has a process of its own, since `cli` blocks this one. */
export async function startRelay(url) {
  assert.ok(url, "run this under tests/group/with-server");
  const address = new URL(url);
  const relay = fork(new URL("relay.mjs", import.meta.url), [address.hostname, address.port], { execArgv: [] });
  cleanups.push(() => relay.kill());
  const [port] = await once(relay, "message");
  address.host = `127.0.0.1:${port}`;
  return { url: address.href, cut: () => relay.send("cut"), heal: () => relay.send("heal") };
}

/** The manual's frame, for a portal at `origin` under /webhooks. */
export function documentedFrame(origin) {
  const manual = readFileSync(new URL("../../docs/portal.md", import.meta.url), "utf8");
  return manual.split("```html")[1].split("```")[0].replaceAll("https://hooks.example.com", origin);
}

/** Makes a page refresh now, as it does when its tab comes to the front. */
export const refresh = (frame) => frame.evaluate(() => document.dispatchEvent(new Event("visibilitychange")));

/** Gives the ports of its listeners, and the means to stop it. */
export async function startDaemon(config) {
  const common = `storage.dir = "data"\nstorage.min_free = 0\nnetwork.allow = ["127.0.0.1"]\nlisten.socket = "events.sock"`;
  writeFileSync(`${dir}/config.toml`, `${common}\n${config}`);
  const daemon = spawn(HOOKSPOOL, ["run", "-c", `${dir}/config.toml`], { stdio: ["ignore", "ignore", "pipe"] });
  cleanups.push(() => daemon.kill("SIGKILL"));
  let last;
  for await (last of createInterface(daemon.stderr)) if (last.includes("ready")) break;
  assert.match(last, /ready/);
  daemon.stderr.resume();
  const portOf = (listener) => last.match(new RegExp(`${listener}=\\S+:(\\d+)`))?.[1];
  return { httpPort: portOf("http"), portalPort: portOf("portal"), stop: () => (daemon.kill(), once(daemon, "exit")) };
}

/** No name but `localhost` resolves, and the browser makes no requests of its own. */
export const CHROMIUM_ARGS = [
  "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--test-third-party-cookie-phaseout",
];

/** `complaints` collects broken policies, errors of scripts, and requests to other origins. */
export async function openBrowser(origins, viewport) {
  const browser = await chromium.launch({ executablePath: CHROMIUM, args: CHROMIUM_ARGS });
  cleanups.push(() => browser.close());
  const [page, complaints] = [await (await browser.newContext({ viewport })).newPage(), []];
  page.on("request", (request) => origins.includes(new URL(request.url()).origin) || complaints.push(request.url()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && complaints.push(message.text()));
  page.on("pageerror", (error) => complaints.push(error.message));
  return { page, complaints };
}

/** Checks a frame in light and dark, wide and narrow. */
export async function inspect(frame, name) {
  const [page, backgrounds] = [frame.page(), new Set()];
  const viewport = page.viewportSize();
  await frame.evaluate(axe.source);
  for (const [colorScheme, width] of [["dark", 360], ["light", 1200]]) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: 800 });
    await until(() => frame.evaluate(([width, scheme]) => innerWidth === width && matchMedia(`(prefers-color-scheme: ${scheme})`).matches, [width, colorScheme]));
    if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${name}-${colorScheme}.png`, fullPage: true });
    assert.equal(await frame.evaluate(() => document.documentElement.scrollWidth), width, `${name} scrolls sideways`);
    backgrounds.add(await frame.evaluate(() => getComputedStyle(document.body).backgroundColor));
    const { violations } = await frame.evaluate(() => axe.run({ resultTypes: ["violations"], preload: false }));
    const serious = violations.filter(({ impact }) => ["serious", "critical"].includes(impact));
    assert.deepEqual(serious.map(({ id, nodes }) => `${name}, ${colorScheme}: ${id} at ${nodes[0].html}`), []);
  }
  await page.setViewportSize(viewport);
  assert.equal(backgrounds.size, 2);
}
