// Puts fresh parts into a page without disturbing whoever is using it.

const FOCUSABLE = "a[href], button, input:not([type=hidden]), select, textarea, summary, [tabindex]";
/** These differ from one load of a page to the next, or must not be kept in the browser's history. */
const PAGE_FIELDS = ["csrf", "form_key", "secret"];

/**
 * What an element is and does. A row's button differs from that of the next row by its form's hidden fields.
 * @param {Element} element
 */
function describe(element) {
  const hidden = [...(element.closest("form")?.querySelectorAll("[type=hidden]") ?? [])].filter(({ name }) => !PAGE_FIELDS.includes(name));
  const attributes = ["href", "name", "value"].map((name) => element.getAttribute(name));
  const text = element.matches("summary") ? element.textContent : "";
  return JSON.stringify([element.tagName, attributes, text, hidden.map(({ name, value }) => [name, value])]);
}

/** @typedef {{description: string, index: number}} Mark Finds an element again in another load of its page. */

/**
 * @param {ParentNode} root
 * @param {string} description
 */
const described = (root, description) => [...root.querySelectorAll(FOCUSABLE)].filter((each) => describe(each) === description);

/**
 * @param {ParentNode} root
 * @param {Element} element
 * @returns {Mark}
 */
export function mark(root, element) {
  const description = describe(element);
  return { description, index: described(root, description).indexOf(element) };
}

/**
 * @param {ParentNode} root
 * @param {Mark} mark
 * @returns {HTMLElement | undefined}
 */
export const find = (root, { description, index }) => described(root, description)[index];

/**
 * @param {ParentNode} root
 * @param {string} name
 * @returns {string | undefined}
 */
export const fieldOf = (root, name) => root.querySelector(`input[name=${name}]`)?.value;

/**
 * @param {ParentNode} root
 * @param {string} name
 * @param {string | undefined} value
 */
export function setField(root, name, value) {
  if (value) for (const field of root.querySelectorAll(`input[name=${name}]`)) field.value = value;
}

/** A click that is half done, or a selection, would be lost with its part. @param {Element} part */
function isHeld(part) {
  const selection = getSelection();
  return part.querySelector(":active") || (!selection.isCollapsed && selection.containsNode(part, true));
}

/**
 * @param {Element} part
 * @param {Element} fresh
 */
function replace(part, fresh) {
  const twinOf = (element) => find(fresh, mark(part, element));
  for (const summary of part.querySelectorAll("summary")) twinOf(summary)?.parentElement.toggleAttribute("open", summary.parentElement.open);
  if (fresh.innerHTML === part.innerHTML) return;
  const focused = part.contains(document.activeElement) ? document.activeElement : undefined;
  let successor = focused && twinOf(focused);
  // The old field itself moves over, with its text and its caret.
  for (const [field, twin] of [...part.querySelectorAll("input:not([type=hidden]), select, textarea")].map((field) => [field, twinOf(field)])) {
    twin?.replaceWith(field);
    if (twin && field === focused) successor = field;
  }
  const hadFocus = document.hasFocus();
  part.replaceChildren(...fresh.childNodes);
  // Focusing in a frame would take the focus from the page around it.
  if (!focused || !hadFocus) return;
  // The focus never moves to another button, which Enter would then press.
  if (!successor) part.tabIndex = -1;
  (successor ?? part).focus({ preventScroll: true });
}

/**
 * If not, the page has become another, as that of an endpoint does when it is deleted.
 * @param {Document} page
 */
export function hasSameParts(page) {
  const parts = (root) => [...root.querySelectorAll("[data-live]")].map(({ id }) => id).join();
  return parts(page) === parts(document);
}

/**
 * Updates the parts that are marked `data-live`.
 * @param {Document} page
 */
export function update(page) {
  // The forms keep their key, so that a second try after a lost answer is still a repeat.
  setField(page, "form_key", fieldOf(document, "form_key"));
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && !isHeld(part)) replace(part, fresh);
  }
}
