// Notes that stay in view above the page. `outcome` is about what the user last asked for, and `connection` about
// whether the page is up to date.

/** @typedef {"outcome" | "connection"} Topic */

/**
 * @param {Topic} topic
 * @param {...(string | Node)} content
 */
export function say(topic, ...content) {
  const note = Object.assign(document.createElement("p"), { id: topic, className: `note ${topic === "outcome" ? "bad" : "held"}`, role: "alert" });
  note.append(...content);
  // A screen reader would read it out again.
  if (note.isEqualNode(document.getElementById(topic))) return;
  unsay(topic);
  if (!document.getElementById("notices")) {
    document.querySelector("main").prepend(Object.assign(document.createElement("div"), { id: "notices" }));
  }
  document.getElementById("notices").append(note);
}

/** @param {Topic} topic */
export function unsay(topic) {
  document.getElementById(topic)?.remove();
}
