// The choices of what to show and to paint. The server keeps them, so a reload finds them again.

import { typed } from "./brush.js";
import { on, send } from "./connection.js";
import { find } from "./dom.js";
import { coloursLoaded } from "./field.js";

const controls = [
  ...["shown", "colours", "mode", "species", "column"].map((id) => find(id, HTMLSelectElement)),
  find("radius", HTMLInputElement),
];
/** Whether this page has its own choices, which another tab's must not replace. */
let hasChosen = false;
let isRestoring = false;

for (const control of [...controls, find("value", HTMLInputElement)]) {
  control.addEventListener("change", () => {
    if (isRestoring) return;
    hasChosen = true;
    send("prefer", { choices: JSON.stringify([controls.map(({ value }) => value), typed]) });
  });
}

on("preferences", async ({ choices }) => {
  await coloursLoaded;
  if (hasChosen) return;
  const [values, brushValues] = JSON.parse(choices);
  Object.assign(typed, brushValues);
  hasChosen = isRestoring = true;
  for (const [i, control] of controls.entries()) {
    const before = control.value;
    control.value = values[i];
    if (control.value !== values[i]) control.value = before; // it is no longer on offer
    control.dispatchEvent(new Event("change"));
  }
  isRestoring = false;
});
