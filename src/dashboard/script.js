// Keeps the parts marked `data-live` fresh. In the portal it also loads every page, with the link's token
// in a header: a frame may be denied cookies and storage, and a token in a URL would reach logs.

import * as link from "./link.js";

const REFRESH_MS = 5000;
const isPortal = "portal" in document.documentElement.dataset;
/** The portal's first page, which shows nothing of any tenant. */
const entrance = { title: document.title, body: document.body.cloneNode(true) };
/** The `link.grant` that the page was loaded with. @type {string | undefined} */
let shownGrant;
/** Grows with each page, so that a late answer is not shown over a newer one. */
let visits = 0;

/**
 * @param {string | URL} url
 * @param {RequestInit} [options]
 * @returns {Promise<{response: Response, page: Document}>}
 */
async function load(url, options = {}) {
  const headers = { ...options.headers, ...(link.token && { Authorization: `Bearer ${link.token}` }) };
  const response = await fetch(url, { ...options, headers, credentials: isPortal ? "omit" : "same-origin" });
  if (response.status === 401) link.renew().then(() => document.querySelector("main.login") && link.announceExpiry());
  return { response, page: new DOMParser().parseFromString(await response.text(), "text/html") };
}

/** @param {Document} page */
function show(page) {
  document.title = page.title;
  document.body.replaceWith(page.body);
}

/** @param {string} text */
function complain(text) {
  document.getElementById("complaint")?.remove();
  const note = Object.assign(document.createElement("p"), { id: "complaint", className: "note bad", role: "alert" });
  note.textContent = text;
  document.querySelector("main").prepend(note);
  note.scrollIntoView({ block: "nearest" });
}

/**
 * @param {string | URL} url
 * @param {RequestInit} [options]
 * @param {boolean} [takesFocus] False for the first page, which must not pull a host page to its frame.
 */
async function go(url, options = {}, takesFocus = true) {
  const visit = ++visits;
  document.body.ariaBusy = "true";
  try {
    const { response, page } = await load(url, options);
    if (visit !== visits) return;
    if (!page.querySelector("main")) throw new Error(`HTTP ${response.status}`);
    // A page that answers a form has no address of its own.
    const hasAddress = options.method !== "post" || response.redirected;
    if (hasAddress && response.url !== location.href) history.pushState({ grant: link.grant }, "", response.url);
    show(page);
    const wanted = document.querySelector("[autofocus]");
    scrollTo(0, 0);
    if (takesFocus) (wanted ?? document.querySelector("main")).focus({ preventScroll: !wanted });
  } catch (error) {
    if (visit === visits) complain(`The page could not be loaded (${error.message}). Try again.`);
  } finally {
    if (visit === visits) document.body.ariaBusy = null;
  }
}

function clear() {
  visits++;
  shownGrant = undefined;
  show({ title: entrance.title, body: entrance.body.cloneNode(true) });
}

/** Shows the page of the present history entry. An entry that another tenant made leads to the first page. */
async function enter() {
  if (link.grant !== shownGrant) clear();
  if (!link.token) {
    await link.renew();
    if (link.token) return;
    document.getElementById("no-link").hidden = false;
    return link.announceExpiry();
  }
  const isForeign = (history.state?.grant ?? link.grant) !== link.grant;
  shownGrant = link.grant;
  history.replaceState({ grant: link.grant }, "", isForeign ? document.baseURI : location.href);
  go(location.href, {}, false);
}

/** @param {MouseEvent} event */
function follow(event) {
  const anchor = event.target.closest("a[href]");
  if (!anchor || anchor.origin !== location.origin) return;
  event.preventDefault();
  if (anchor.matches(".skip")) document.querySelector("main").focus();
  else go(anchor.href);
}

/** @param {SubmitEvent} event */
function submit(event) {
  event.preventDefault();
  if (document.body.ariaBusy) return;
  // A field called `action` hides the form's property of that name.
  const url = new URL(event.target.getAttribute("action"), document.baseURI);
  const fields = new URLSearchParams(new FormData(event.target, event.submitter));
  if (event.target.method === "post") return go(url, { method: "post", body: fields });
  url.search = fields;
  go(url);
}

/** @param {MouseEvent} event */
async function copy(event) {
  const button = event.target.closest("button.copy");
  if (!button) return;
  const text = button.previousElementSibling;
  getSelection().selectAllChildren(text);
  // A frame, or a page without TLS, has only the older way.
  const isCopied = document.execCommand("copy") || (await navigator.clipboard?.writeText(text.textContent).then(() => true, () => false));
  button.textContent = isCopied ? "Copied" : "Press Ctrl-C";
}

/** @param {Element} part */
function isInUse(part) {
  const selection = getSelection();
  return part.querySelector(":focus-visible, :active") || (!selection.isCollapsed && selection.containsNode(part, true));
}

async function refresh() {
  if (document.hidden || document.body.ariaBusy || !document.querySelector("[data-live]")) return;
  const visit = visits;
  const { response, page } = await load(location.href, { headers: { "Hookspool-Refresh": "1" } });
  if (visit !== visits) return;
  if (response.status === 401) return show(page);
  if (response.redirected) return location.assign(response.url);
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && !fresh.isEqualNode(part) && !isInUse(part)) part.replaceWith(fresh);
  }
}

document.addEventListener("click", copy);
if (isPortal) {
  document.addEventListener("click", follow);
  document.addEventListener("submit", submit);
  addEventListener("popstate", () => (link.take(false), enter()));
  // The back-forward cache would bring the page back as it is, perhaps to another account.
  addEventListener("pagehide", () => (link.forget(), clear()));
  addEventListener("pageshow", ({ persisted }) => persisted && (link.take(true), enter()));
  link.changes.addEventListener("change", () => (link.grant !== shownGrant || document.querySelector("main.login")) && enter());
  // Firefox restores a frame's address on a reload too, unless the reload is forced.
  const arrival = performance.getEntriesByType("navigation")[0]?.type;
  link.take(arrival === "back_forward" || (arrival === "reload" && !document.getElementById("forced-reload")));
  enter();
}
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  // The daemon may be restarting; the next round tries again.
  await refresh().catch(() => {});
}
