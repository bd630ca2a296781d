// Sends forms, so that one that fails stays on the screen, and keeps each page fresh. In the portal it also loads
// every page, with the link's token in a header: a frame may be denied cookies, and a token in a URL would reach logs.

import * as link from "./link.js";
import * as live from "./live.js";
import { say, unsay } from "./notice.js";

const REFRESH_MS = 5000;
const REFRESH_TIMEOUT_MS = 10_000;
const PAGE_TIMEOUT_MS = 90_000;
const isPortal = "portal" in document.documentElement.dataset;
/** In the portal, the first page, which shows nothing of any tenant. */
const entrance = { title: document.title, body: document.body.cloneNode(true) };
/** The `link.grant` that the page was loaded with. @type {string | undefined} */
let shownGrant;
/** Grows with each page, so that a late answer is not shown over a newer one. */
let visits = 0;
let hasUnsavedInput = false;
/** A form of this page was sent, and no answer came. */
let isOutcomeUnknown = false;
let updatedAt = new Date();

/** @typedef {{response: Response, page: Document}} Answer */
/** @typedef {{scroll: number, focus?: import("./live.js").Mark}} Place */

/**
 * @param {string | URL} url
 * @param {RequestInit} options
 * @param {number} timeout
 * @returns {Promise<Answer>}
 */
async function fetchPage(url, options, timeout) {
  const headers = { ...options.headers, ...(link.token && { Authorization: `Bearer ${link.token}` }) };
  const credentials = isPortal ? "omit" : "same-origin";
  const response = await fetch(url, { ...options, headers, credentials, signal: AbortSignal.timeout(timeout) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!page.querySelector("script[src='script.js']")) throw new Error(`HTTP ${response.status} from a proxy`);
  return { response, page };
}

/** As `fetchPage`, and once more if it was turned away for a link or a session that has since been renewed. */
async function load(url, options, timeout) {
  const [visit, { token }] = [visits, link];
  const answer = await fetchPage(url, options, timeout);
  // Another page is wanted by now, perhaps another tenant's.
  if (visit !== visits) return answer;
  const csrf = live.fieldOf(answer.page, "csrf");
  live.setField(document, "csrf", csrf);
  if (answer.response.status === 403 && csrf && options.body && csrf !== options.body.get("csrf")) {
    options.body.set("csrf", csrf);
    return fetchPage(url, options, timeout);
  }
  if (answer.response.status !== 401 || !isPortal) return answer;
  if (link.token === token) await link.renew();
  return link.token !== token && visit === visits ? fetchPage(url, options, timeout) : answer;
}

/** @param {Answer} answer */
const isSignedOut = ({ response, page }) => response.status === 401 || Boolean(page.querySelector("form[action=login]"));

/** @param {Answer} answer */
const reasonIn = ({ response, page }) => page.querySelector("main .note")?.textContent.replace(/\.?$/, ".") ?? `HTTP ${response.status}.`;

/** @param {{title: string, body: HTMLElement}} page */
function show(page) {
  document.title = page.title;
  document.body.replaceWith(page.body);
  [hasUnsavedInput, isOutcomeUnknown, updatedAt] = [false, false, new Date()];
}

/**
 * @param {Answer} answer
 * @param {boolean} keepsInput
 */
function showSignedOut({ page }, keepsInput) {
  if (keepsInput && isPortal) {
    say("connection", "This link has expired, so what you typed is not saved. Copy what you need, and open this page again from your application.");
  } else if (keepsInput) {
    const signIn = Object.assign(document.createElement("a"), { href: "login", target: "_blank", textContent: "Sign in again in a new tab" });
    say("connection", "Your session has ended, so what you typed is not saved yet. ", signIn, ", and then send the form from here.");
  } else if (isPortal) {
    if (!document.getElementById("expired")) show(page);
    link.announceExpiry();
  } else {
    show(page);
    live.setField(document, "next", location.pathname + location.search);
  }
}

/** Notes in the history entry where the user is on its page. @param {Element} [focused] */
function keepPlace(focused = document.activeElement) {
  const place = { scroll: scrollY, focus: live.mark(document, focused) };
  history.replaceState({ ...history.state, place }, "");
}

/**
 * Deals with an answer that would only replace its form with a refusal.
 * @param {Answer} answer
 * @returns {boolean} Whether the answer is still to be shown.
 */
function acceptOutcome(answer) {
  const { response, page } = answer;
  if (isSignedOut(answer)) {
    const outcome = isOutcomeUnknown ? "This try changed nothing, but the one before it may have." : "Nothing was changed.";
    showSignedOut(answer, hasUnsavedInput);
    if (!hasUnsavedInput && !response.url.includes("?next=")) say("outcome", outcome);
    return false;
  }
  // After a fault the old form stays, since its key makes a second try a repeat.
  if (response.ok || response.redirected || (response.status < 500 && page.querySelector("main form"))) return true;
  say("outcome", reasonIn(answer), hasUnsavedInput ? " What you typed is still here." : "");
  return false;
}

/**
 * @param {string | URL} url
 * @param {RequestInit} [options]
 * @param {Place} [place] Given for a page of the history, and for the first, which must not pull a host page to its frame.
 */
async function go(url, options = {}, place) {
  const [visit, isPost] = [++visits, options.method === "post"];
  document.body.ariaBusy = "true";
  unsay("outcome");
  try {
    const answer = await load(url, options, PAGE_TIMEOUT_MS);
    if (visit !== visits || (isPost && !acceptOutcome(answer))) return;
    const { response, page } = answer;
    if (isSignedOut(answer)) return showSignedOut(answer, false);
    // A page that answers a form has no address of its own.
    const hasAddress = !isPost || response.redirected;
    if (hasAddress && response.url !== location.href) history[place ? "replaceState" : "pushState"]({ grant: link.grant }, "", response.url);
    // Back from such a page leads to the one that had the form.
    else if (!hasAddress && !history.state?.isAnswer) history.pushState({ grant: link.grant, isAnswer: true }, "");
    else if (hasAddress) history.replaceState({ ...history.state, isAnswer: false }, "");
    show(page);
    hasUnsavedInput = !hasAddress && Boolean(document.querySelector("main form[method=post] :is(textarea, input:not([type=hidden]))"));
    scrollTo(0, place?.scroll ?? 0);
    const wanted = document.querySelector("[autofocus]");
    if (!place) (wanted ?? document.querySelector("main")).focus({ preventScroll: !wanted });
    else if (place.focus && document.hasFocus()) live.find(document, place.focus)?.focus({ preventScroll: true });
  } catch (error) {
    if (visit !== visits) return;
    isOutcomeUnknown ||= isPost;
    if (isPost) say("outcome", `No answer came (${error.message}), so this may not have been done. Try again with the same input: it will not be done twice.`);
    else say("connection", `The page could not be loaded (${error.message}). Try again.`);
    // What is on the screen is not the page of this address.
    if (place) document.body.dataset.retry = "";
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
  const losesInput = hasUnsavedInput && link.grant !== shownGrant;
  if (link.grant !== shownGrant) clear();
  if (isPortal && !link.token) {
    await link.renew();
    if (link.token) return;
    document.getElementById("no-link").hidden = false;
    return link.announceExpiry();
  }
  const isForeign = (history.state?.grant ?? link.grant) !== link.grant;
  const place = (!isForeign && history.state?.place) || { scroll: 0 };
  shownGrant = link.grant;
  history.replaceState({ grant: link.grant, place }, "", isForeign ? document.baseURI : location.href);
  await go(location.href, {}, place);
  if (losesInput) say("outcome", "The account has changed, so what you typed was not saved.");
}

/** @param {MouseEvent} event */
function follow(event) {
  const anchor = event.target.closest("a[href]");
  if (!anchor || anchor.origin !== location.origin || event.button > 1) return;
  if (anchor.matches(".skip")) {
    event.preventDefault();
    document.querySelector("main").focus();
  } else if (isPortal && (event.button === 1 || event.ctrlKey || event.metaKey || event.shiftKey || anchor.target)) {
    // A new tab shares nothing with a frame, so it gets the token as a link does. "Copy link" must not get it.
    const plain = anchor.getAttribute("href");
    anchor.hash = link.token;
    setTimeout(() => anchor.setAttribute("href", plain));
  } else if (isPortal) {
    event.preventDefault();
    keepPlace(anchor);
    go(anchor.href);
  }
}

/** @param {SubmitEvent} event */
function submit(event) {
  // A field called `action` or `method` hides the form's property of that name.
  const [action, isPost] = [event.target.getAttribute("action"), event.target.getAttribute("method") === "post"];
  if (!isPortal && (!isPost || ["login", "logout"].includes(action))) return;
  event.preventDefault();
  if (document.body.ariaBusy) return;
  keepPlace();
  const url = new URL(action, document.baseURI);
  const fields = new URLSearchParams(new FormData(event.target, event.submitter));
  if (isPost) return go(url, { method: "post", body: fields });
  url.search = fields;
  go(url);
}

/** The second click may land on the next page, where another button is. @param {MouseEvent} event */
function ignoreDoubleClick(event) {
  if (event.detail > 1 && event.target.closest("form button")) event.preventDefault();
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

/** @param {string} reason */
function sayOutOfDate(reason) {
  say("connection", `${reason} This page is as it was at ${updatedAt.toLocaleTimeString()}, and keeps trying.`);
}

async function refresh() {
  if (document.hidden || document.body.ariaBusy || document.querySelector("form[action=login]")) return;
  // The application may have been unable to answer.
  if (isPortal && !link.token) return link.renew();
  const [visit, isFailure] = [visits, "retry" in document.body.dataset];
  // A page with nothing live asks only whether the daemon and the session are still there.
  const url = isFailure || document.querySelector("[data-live]") ? location.href : "ping";
  try {
    const answer = await load(url, { headers: { "Hookspool-Refresh": "1" } }, REFRESH_TIMEOUT_MS);
    if (visit !== visits) return;
    if (isSignedOut(answer)) return showSignedOut(answer, hasUnsavedInput);
    if (isFailure && !("retry" in answer.page.body.dataset)) return enter();
    if (!answer.response.ok) return sayOutOfDate(reasonIn(answer));
    if (url !== "ping" && !live.hasSameParts(answer.page)) {
      return hasUnsavedInput ? say("connection", "This page has changed. Copy what you typed, and load it again.") : enter();
    }
    live.update(answer.page);
    updatedAt = new Date();
    unsay("connection");
  } catch {
    if (visit === visits) sayOutOfDate("The service does not answer.");
  }
}

document.addEventListener("click", ignoreDoubleClick);
document.addEventListener("click", copy);
document.addEventListener("click", follow);
document.addEventListener("auxclick", follow);
document.addEventListener("submit", submit);
document.addEventListener("input", ({ target }) => (hasUnsavedInput ||= target.form?.getAttribute("method") === "post"));
document.addEventListener("scrollend", () => document.body.ariaBusy || document.querySelector("main.login") || keepPlace());
document.addEventListener("visibilitychange", refresh);
addEventListener("popstate", () => {
  if (isPortal) link.take(false);
  enter();
});
if (isPortal) {
  history.scrollRestoration = "manual";
  // The back-forward cache would bring the page back as it is, perhaps to another account.
  addEventListener("pagehide", () => (link.forget(), clear()));
  addEventListener("pageshow", ({ persisted }) => persisted && (link.take(true), enter()));
  link.changes.addEventListener("change", () => {
    // A page that is loading takes up the new token by itself.
    if (link.grant !== shownGrant || (document.getElementById("expired") && !document.body.ariaBusy)) enter();
  });
  // Firefox restores a frame's address on a reload too, unless the reload is forced.
  const arrival = performance.getEntriesByType("navigation")[0]?.type;
  link.take(arrival === "back_forward" || (arrival === "reload" && !document.getElementById("forced-reload")));
  enter();
}
for (;;) {
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
  await refresh();
}
