// A slider and a number box for each parameter.

import { latest, on, send } from "./connection.js";
import { element, fill, make, markMistake } from "./dom.js";

const NOTCHES = 200;

/** @type {Map<string, { slider: HTMLInputElement, box: HTMLInputElement, pending: number }>} */
const controls = new Map();
let builtFor = "";

function showValues() {
  const { values = {}, ranges = {} } = latest.parameters ?? {};
  for (const [name, { slider, box, pending }] of controls) {
    if (pending || !Object.hasOwn(values, name)) continue;
    const [min, max] = ranges[name];
    Object.assign(slider, { min, max, step: (max / NOTCHES).toPrecision(3), value: values[name] });
    const isTyping = document.activeElement === box && box.value !== box.dataset.applied;
    if (!isTyping) fill(box, values[name]);
  }
}

/** @param {{ name: string, meaning: string }} parameter */
function row({ name, meaning }) {
  const slider = make("input", { type: "range", id: `slider-${name}` });
  const box = make("input", {
    type: "number",
    step: "any",
    id: `box-${name}`,
    ariaLabel: `Value of ${name}`,
  });
  const control = { slider, box, pending: 0 };
  controls.set(name, control);
  /** @param {number} value */
  const set = async (value, how = {}) => {
    control.pending++;
    box.dataset.applied = box.value;
    const { refusal } = await send("parameters", { values: { [name]: value }, ...how });
    control.pending--;
    markMistake(box, refusal);
    showValues();
  };
  let continues = false; // one drag is one step of the history
  slider.addEventListener("input", () => {
    fill(box, slider.valueAsNumber);
    set(slider.valueAsNumber, { bySlider: true, continues });
    continues = true;
  });
  slider.addEventListener("change", () => {
    continues = false;
  });
  box.addEventListener("change", () => set(box.valueAsNumber));
  const words = [make("b", {}, name), make("span", { className: "quiet" }, meaning)];
  const label = make("label", { htmlFor: slider.id, title: meaning }, ...words);
  return make("div", { className: "parameter" }, label, slider, box);
}

on("model", ({ identity, parameters }) => {
  const subject = JSON.stringify([identity, parameters]);
  if (subject === builtFor) return;
  builtFor = subject;
  controls.clear();
  const idle = parameters.filter(({ isIdle }) => isIdle);
  element("parameters").replaceChildren(...parameters.filter(({ isIdle }) => !isIdle).map(row));
  element("idle-parameters").replaceChildren(...idle.map(row));
  element("idle").hidden = !idle.length;
});
on("parameters", () => {
  // A refused value has been put back, so its message is of no use after the next change.
  for (const { box } of controls.values()) markMistake(box, undefined);
  showValues();
});
