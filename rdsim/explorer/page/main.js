// The buttons, the keys and the notices. Each imported module looks after its own panel.

import "./brush.js";
import "./capture.js";
import "./dispersion.js";
import "./equations.js";
import "./gallery.js";
import "./measurements.js";
import "./parameters.js";
import "./plane.js";
import "./preferences.js";
import { isWaiting, latest, on, send } from "./connection.js";
import { element, find, notify, write } from "./dom.js";

const SHOWN_IN_PLACE = ["parameters", "formulas", "scenario", "new", "text"];
// After any other message has been obeyed, a notice is out of date.
const KEEP_NOTICES = ["text", "prefer", "speed", "slice", "pair", "pause"];
const PATIENCE = 400; // milliseconds without a frame, after which the page says that it waits
/** @type {Record<string, string>} */
const KEYS = { " ": "play", ".": "step", r: "reset", n: "noise" };

const speed = find("speed", HTMLInputElement);
const sliceAxis = find("slice-axis", HTMLSelectElement);
const slicePosition = find("slice-position", HTMLInputElement);
let lastActive = performance.now();

for (const id of ["step", "reset", "noise", "clear-walls", "save", "back", "undo", "redo"]) {
  element(id).addEventListener("click", () => send(id.replace("-", "_")));
}
element("play").addEventListener("click", () => send(latest.status?.playing ? "pause" : "play"));
element("dismiss").addEventListener("click", () => notify(""));
speed.addEventListener("input", () => send("speed", { value: 2 ** speed.valueAsNumber }));
element("slicing").addEventListener("input", () =>
  send("slice", { axis: Number(sliceAxis.value), position: slicePosition.valueAsNumber }),
);
// A button that was clicked gives up the focus, or Space would press it again instead of pausing.
addEventListener(
  "click",
  ({ target, detail }) => {
    const pressed = target instanceof Element && target.closest("button, summary");
    if (detail && pressed instanceof HTMLElement) pressed.blur();
  },
  { capture: true },
);
addEventListener("keydown", (event) => {
  const { target, key, ctrlKey, metaKey, altKey, shiftKey } = event;
  if (!(target instanceof HTMLElement) || altKey || target.closest("dialog")) return;
  const isText = target.matches("textarea, input:not([type=range])");
  let button = KEYS[key];
  if (ctrlKey || metaKey) {
    // While a text is being changed, these keys undo the typing.
    if (isText && "value" in target && target.value !== target.dataset.applied) return;
    button = { z: shiftKey ? "redo" : "undo", y: "redo" }[key.toLowerCase()] ?? "";
  } else if (isText || target.matches(key === " " ? "select, button, summary" : "select")) return;
  if (!button) return;
  event.preventDefault();
  element(button).click();
});

on("model", ({ name, description, geometry }) => {
  document.body.classList.toggle("well-mixed", geometry === "well-mixed");
  document.title = `${name} – rdsim`;
  write("name", name);
  write("description", description);
  element("description").title = description;
});
on("status", ({ playing, failure, method, slice, speed: factor, undo, redo }) => {
  for (const [id, change] of Object.entries({ undo, redo })) {
    const title = change ? `${element(id).textContent} ${change}` : "";
    Object.assign(element(id), { disabled: !change, title });
  }
  write("play", playing ? "Pause" : "Play");
  write("method", method);
  write("speed-value", factor < 1 ? `×1/${Math.round(1 / factor)}` : `×${factor}`);
  if (document.activeElement !== speed) speed.value = String(Math.log2(factor));
  if (document.activeElement !== slicePosition) slicePosition.value = String(slice.position);
  sliceAxis.value = String(slice.axis);
  element("failure").hidden = !failure;
  write("failure-text", failure?.text ?? "");
  write("back", failure?.back ? `Go back to before ${failure.back}` : "Go back to the start");
});
on("frame", ({ slice }) => {
  element("slicing").hidden = !slice;
  lastActive = performance.now();
});
on("answer", ({ to, notice, refusal }) => {
  if (!refusal && !KEEP_NOTICES.includes(to ?? "")) notify(notice ?? "");
  else if (refusal && to !== "prefer" && !SHOWN_IN_PLACE.includes(to ?? "")) notify(refusal, true);
});
on("closed", ({ reason }) => notify(reason, true));
setInterval(() => {
  const isExpecting = !latest.closed && !document.hidden && (latest.status?.playing || isWaiting());
  if (!isExpecting) lastActive = performance.now();
  element("busy").hidden = performance.now() - lastActive < PATIENCE;
}, PATIENCE / 2);
