// The portal's token: where it comes from, and how long it is kept.
//
// A browser restores a frame's history entry whoever is now signed in to the page around it. So a frame keeps its
// token in memory alone, forgets it when it is left, and asks its parent for another. A tab of its own keeps its
// latest token in `sessionStorage`, where it outlives a reload.

const PREFIX = "hsp_";
/** A token's signature and its time of expiry, after which come its access and its tenant (operations/tokens.rs). */
const BYTES_BEFORE_GRANT = 40;
/** How long a request waits for the parent's answer. A later answer still counts. */
const PATIENCE_MS = 2000;
const RELOAD_GAP_MS = 30_000;
const isFramed = parent !== window;

/** @type {string | undefined} */
export let token;
/** Tells apart tokens of different tenants, or with different access. @type {string | undefined} */
export let grant;
/** Fires `change` when the parent gives a token. */
export const changes = new EventTarget();

/** @param {string | undefined} given */
function use(given) {
  token = given;
  try {
    grant = given && atob(given.slice(PREFIX.length).replaceAll("-", "+").replaceAll("_", "/")).slice(BYTES_BEFORE_GRANT);
  } catch {
    // The link was cut short, and the daemon will refuse it.
    grant = "";
  }
}

/** @param {(storage: Storage) => string | null | void} action */
function withStorage(action) {
  try {
    return isFramed ? undefined : (action(sessionStorage) ?? undefined);
  } catch {
    // Storage is blocked, so the token lasts until a reload.
  }
}

/**
 * Moves the token out of the address, if there is one.
 * @param {boolean} isRestored Whether the address comes from the history, as that of a frame that never loaded can.
 */
export function take(isRestored) {
  const given = location.hash.startsWith(`#${PREFIX}`) ? location.hash.slice(1) : undefined;
  if (given) history.replaceState(null, "", location.pathname + location.search);
  if (given && !(isFramed && isRestored)) {
    use(given);
    withStorage((storage) => storage.setItem(document.baseURI, given));
  } else if (!token) use(withStorage((storage) => storage.getItem(document.baseURI)));
}

export function forget() {
  use(undefined);
}

/** Asks the parent for a new token. Resolves when one has come, or has not come in time. */
export async function renew() {
  if (!isFramed) return;
  parent.postMessage({ type: "hookspool.link-wanted" }, "*");
  const signal = AbortSignal.timeout(PATIENCE_MS);
  await new Promise((resolve) => {
    changes.addEventListener("change", resolve, { signal });
    signal.addEventListener("abort", resolve);
  });
}

/** A parent may answer this by reloading, which may restore this very entry. The gap keeps that from looping. */
export function announceExpiry() {
  if (!isFramed || Date.now() - history.state?.announcedAt < RELOAD_GAP_MS) return;
  history.replaceState({ ...history.state, announcedAt: Date.now() }, "");
  parent.postMessage({ type: "hookspool.expired" }, "*");
}

addEventListener("message", ({ source, data }) => {
  if (!isFramed || source !== parent || data?.type !== "hookspool.link") return;
  if (typeof data.token !== "string" || !data.token.startsWith(PREFIX)) return;
  use(data.token);
  changes.dispatchEvent(new Event("change"));
});
