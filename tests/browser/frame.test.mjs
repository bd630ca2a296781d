// An application frames the portal and switches accounts, in Chromium and in Firefox. Puppeteer drives both, since
// it can use a stock Firefox and leaves the back-forward cache on.
//
// A driver loses track of frames that a browser restores. So a proxy adds a script to the portal's pages, which
// reports what the frame shows to the page around it, and clicks for the test.

import assert from "node:assert/strict";
import { request as forward } from "node:http";
import { buffer } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import puppeteer from "puppeteer-core";
import { CHROMIUM_ARGS, cleanups, cli, documentedFrame, serve, startDaemon, until } from "./harness.mjs";

const { CHROMIUM, FIREFOX } = process.env;
const NO_LINK = "opens only through a link";
const EITHER = `globex-desk|${NO_LINK}`;
const BROWSERS = {
  Chromium: { executablePath: CHROMIUM, args: [...CHROMIUM_ARGS, ...(process.getuid() === 0 ? ["--no-sandbox"] : [])] },
  Firefox: {
    browser: "firefox",
    executablePath: FIREFOX,
    extraPrefsFirefox: {
      // Every name is loopback, and Firefox's own services are off.
      "network.dns.forceResolve": "127.0.0.1",
      "network.trr.mode": 5,
      "network.captive-portal-service.enabled": false,
      "network.connectivity-service.enabled": false,
      "services.settings.server": "data:,#remote-settings-dummy/v1",
      "dom.push.connection.enabled": false,
      // Puppeteer would turn these off, and users have them on.
      "fission.bfcacheInParent": true,
      "fission.webContentIsolationStrategy": 1,
    },
  },
};

const REPORTER = `
  const report = () => parent.postMessage({ shown: document.querySelector("#no-link[hidden]") ? "" : document.body.textContent }, "*");
  new MutationObserver(report).observe(document.documentElement, { subtree: true, childList: true, attributes: true });
  for (const type of ["pageshow", "popstate"]) addEventListener(type, report);
  addEventListener("message", ({ data }) => {
    const named = (words) => [...document.querySelectorAll("a, button")].find((each) => each.textContent === words);
    if (data.click) named(data.click).click();
    if (data.locate) parent.postMessage({ box: named(data.locate).getBoundingClientRect().toJSON() }, "*");
  });`;
/** `shown` has every text that the frame has had since the application's page last appeared. */
const RECORDER = `<script>
  var shown = [], wasCached = false;
  // Chromium keeps even a no-store page in its back-forward cache, unless that page fetches another.
  if (location.pathname.endsWith("no-store")) fetch("/other/no-store");
  addEventListener("pagehide", () => (shown = []));
  addEventListener("pageshow", ({ persisted }) => (wasCached = persisted));
  addEventListener("message", ({ data }) => data.shown === undefined || shown.push(data.shown));
</script>`;

let portal, application, account;
let [isPortalDown, refusedLoads] = [false, 0];

const newLink = () => cli(["portal", "link", account]);
const plainFrame = () => `<iframe src="${newLink().url}"></iframe>`;
const HOSTS = {
  documented: () => documentedFrame(portal),
  plain: plainFrame,
  scripted: () => `<script type="module">
    const { url } = await (await fetch("/webhooks-link", { method: "POST" })).json();
    document.body.append(Object.assign(document.createElement("iframe"), { src: url }));
  </script>`,
  reloading: () => `${plainFrame()}<script>addEventListener("message", ({ data }) => data.type === "hookspool.expired" && location.reload())</script>`,
};

before(async () => {
  let port;
  portal = await serve((request, response) => {
    const { url: path, method, headers } = request;
    if (isPortalDown) return refusedLoads++, response.writeHead(502, { "Content-Type": "text/html", "Cache-Control": "no-store" }).end("down");
    const relay = async (answer) => {
      const body = Buffer.concat([Buffer.from(path.endsWith("/script.js") ? `{${REPORTER}}` : ""), await buffer(answer)]);
      response.writeHead(answer.statusCode, { ...answer.headers, "content-length": body.length }).end(body);
    };
    request.pipe(forward({ host: "127.0.0.1", port, path, method, headers }, relay).on("error", () => response.destroy()));
  });
  const host = await serve((request, response) => {
    const [, name, caching] = request.url.split("/");
    if (name === "webhooks-link") return response.end(JSON.stringify(newLink()));
    response.writeHead(200, { "Content-Type": "text/html", "Cache-Control": caching ?? "no-cache" });
    response.end(`<!doctype html>${RECORDER}${HOSTS[name]?.() ?? "Another page"}`);
  });
  application = host.replace("127.0.0.1", "localhost");
  const daemon = await startDaemon(`portal = { listen = "127.0.0.1:0", url = "${portal}/webhooks", frame_ancestors = ["${application}"] }`);
  port = daemon.portalPort;
  for (const tenant of ["acme", "globex"]) {
    cli(["endpoint", "add", `${tenant}-desk`, "--url", `${portal}/unused`, "--tenant", tenant]);
  }
});

for (const [name, options] of Object.entries(BROWSERS)) {
  describe(name, () => {
    let browser, page;

    // The page may be loading, and then there is nothing to ask.
    const read = (expression) => page.evaluate(expression).catch(() => undefined);
    const shows = (pattern) => until(async () => new RegExp(pattern).test((await read("shown"))?.at(-1) ?? ""));
    const click = (words) => page.evaluate((click) => frames[0].postMessage({ click }, "*"), words);
    const run = (script) => page.evaluate(`void setTimeout(() => { ${script} })`);
    const assertNothingOfAcme = async () => assert.doesNotMatch((await read("shown"))?.join() ?? "", /acme|whsec_/);

    async function open(path) {
      await page?.close();
      [account, page] = ["acme", await browser.newPage()];
      await page.goto(`${application}/${path}`);
    }

    async function openAcmesSecret(path) {
      await open(path);
      await shows("acme-desk");
      await click("acme-desk");
      await shows("Show the secret");
      await click("Show the secret");
      await shows("whsec_");
    }

    async function leaveAndSwitch() {
      await run(`location.assign("/elsewhere")`);
      await until(async () => (await read("location.pathname")) === "/elsewhere");
      account = "globex";
    }

    before(async () => {
      assert.ok(options.executablePath, `${name} is not installed`);
      browser = await puppeteer.launch(options);
      cleanups.push(() => browser.close());
    });

    for (const [host, expected] of [["documented", "globex-desk"], ["plain", NO_LINK], ["scripted", EITHER], ["reloading", EITHER]]) {
      for (const caching of ["no-store", "private"]) {
        test(`Back to a ${host} frame in a ${caching} page shows nothing of the former account`, async () => {
          await openAcmesSecret(`${host}/${caching}`);
          await leaveAndSwitch();
          await run("history.back()");
          await shows(host === "scripted" && caching === "no-store" ? "globex-desk" : expected);
          await assertNothingOfAcme();
          if (host !== "reloading") assert.equal(await read("wasCached"), caching === "private");
        });
      }

      test(`a reload of a ${host} frame, and then Back, show nothing of the former account`, async () => {
        await openAcmesSecret(`${host}/no-store`);
        account = "globex";
        await run("location.reload()");
        // Firefox restores a frame that is in the page's HTML on a reload too.
        await shows(name === "Firefox" && ["plain", "reloading"].includes(host) ? NO_LINK : "globex-desk");
        await assertNothingOfAcme();
        // The entries of a frame that a script made go with it.
        if (host === "scripted") return;
        await run("shown = []; history.back()");
        await shows(EITHER);
        await assertNothingOfAcme();
      });
    }

    test("Forward shows the present account", async () => {
      await open("first");
      await run(`location.assign("/documented/no-store")`);
      await shows("acme-desk");
      await run("history.back()");
      await until(async () => (await read("location.pathname")) === "/first");
      account = "globex";
      await run("history.forward()");
      await shows("globex-desk");
      await assertNothingOfAcme();
    });

    test("Back to the same account returns to the page that was open", async () => {
      await openAcmesSecret("documented/no-store");
      await leaveAndSwitch();
      account = "acme";
      await run("history.back()");
      await shows("Show the secret");
    });

    test("a page that switches accounts without loading leaves no way back to the former one", async () => {
      await openAcmesSecret("plain/no-store");
      account = "globex";
      await run(`document.querySelector("iframe").src = "${newLink().url}"`);
      await shows("globex-desk");
      await run("shown = []; history.back()");
      await shows(EITHER);
      await assertNothingOfAcme();
    });

    test("Ctrl-click and the middle button open a tab that works, and outlives a reload", async () => {
      for (const button of ["left", "middle"]) {
        await open("documented/no-store");
        await shows("acme-desk");
        const { x, y } = await page.evaluate(async () => {
          frames[0].postMessage({ locate: "Attempts" }, "*");
          const box = await new Promise((resolve) => addEventListener("message", ({ data }) => data.box && resolve(data.box)));
          const frame = document.querySelector("iframe").getBoundingClientRect();
          return { x: frame.x + box.x + box.width / 2, y: frame.y + box.y + box.height / 2 };
        });
        const known = await browser.pages();
        await page.mouse.move(x, y);
        if (button === "left") await page.keyboard.down("Control");
        await page.mouse.click(x, y, { button });
        if (button === "left") await page.keyboard.up("Control");
        let tab;
        await until(async () => (tab = (await browser.pages()).find((each) => !known.includes(each))));
        const works = async () => /acme[^]*Every request/.test(await tab.evaluate("document.body.textContent").catch(() => ""));
        await until(works);
        assert.equal(await tab.evaluate("location.href"), `${portal}/webhooks/attempts`);
        await tab.evaluate("document.body.replaceChildren(), void setTimeout(() => location.reload())");
        await until(works);
        await tab.close();
        await shows("acme-desk");
      }
    });

    test("a link that never loaded is not used when the history restores it", async () => {
      [isPortalDown, refusedLoads] = [true, 0];
      await open("plain/no-store");
      await until(() => refusedLoads > 0);
      await leaveAndSwitch();
      isPortalDown = false;
      await run("history.back()");
      await until(async () => (await read("wasCached")) || new RegExp(`desk|${NO_LINK}`).test(await read("shown.join()")));
      await assertNothingOfAcme();
    });

    test("nor when a reload restores it, while a forced reload opens the new link", async () => {
      [isPortalDown, refusedLoads] = [true, 0];
      await open("plain/no-store");
      await until(() => refusedLoads > 0);
      [isPortalDown, account] = [false, "globex"];
      await run("location.reload()");
      await shows(EITHER);
      await assertNothingOfAcme();
      await run("shown = []; location.reload(true)");
      await shows("globex-desk");
    });
  });
}
