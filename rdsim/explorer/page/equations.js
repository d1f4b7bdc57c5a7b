// The equations, typeset and as text to edit.

import "./scenario.js";
import { on, send } from "./connection.js";
import { element, find, make, markMistake } from "./dom.js";

const MATHML = "http://www.w3.org/1998/Math/MathML";
const TAGS = /^(math|mrow|mi|mn|mo|mtext|mspace|mfrac|msqrt|msub|msup|msubsup|mover)$/;
const ATTRIBUTES = ["display", "mathvariant", "width"];
const SMALLEST_TYPE = 0.7; // of the usual size, before a long equation scrolls instead
/** @type {Record<string, string>} */
const CAPTIONS = {
  name: "Name",
  description: "Description",
  "domain.size": "Domain size",
  "domain.cells": "Cells",
  "time.end": "End time",
};

const form = find("formulas-form", HTMLFormElement);
const addition = find("addition", HTMLInputElement);
const newSpecies = find("new-species", HTMLInputElement);
/** A box whose value differs from its `dataset.applied` holds a draft. @type {HTMLTextAreaElement[]} */
let boxes = [];
let identity = -1;

/** A copy with nothing in it but mathematics. @param {Node} node @returns {Node} */
function inert(node) {
  if (!(node instanceof Element) || !TAGS.test(node.localName)) {
    return document.createTextNode(node.textContent ?? "");
  }
  const copy = document.createElementNS(MATHML, node.localName);
  for (const name of ATTRIBUTES) {
    if (node.hasAttribute(name)) copy.setAttribute(name, node.getAttribute(name) ?? "");
  }
  copy.append(...Array.from(node.childNodes, inert));
  return copy;
}

function fitEquations() {
  const { style } = element("equations");
  style.fontSize = "";
  const { clientWidth, scrollWidth } = element("equations");
  if (scrollWidth > clientWidth) {
    style.fontSize = `${1.1 * Math.max((0.97 * clientWidth) / scrollWidth, SMALLEST_TYPE)}rem`;
  }
}

/** @param {string} key */
function caption(key) {
  const [table, name, part, of] = key.split(".");
  if (Object.hasOwn(CAPTIONS, key)) return CAPTIONS[key];
  if (table === "parameters") return name;
  if (table === "meanings") return `${name} stands for`;
  if (table === "observables") return `observable ${name}`;
  if (table === "kernels") return `kernel ${name}`;
  if (table === "events") return `event ${name}: ${of ? `new ${of}` : part}`;
  return `${name}: ${part}${of ? ` by ${of}` : ""}`;
}

/** @param {HTMLTextAreaElement} box */
const isDraft = (box) => box.value !== box.dataset.applied;

function fitBoxes() {
  for (const box of boxes) {
    box.classList.toggle("draft", isDraft(box));
    box.style.height = "";
  }
  const heights = boxes.map((box) => box.scrollHeight);
  for (const [i, box] of boxes.entries())
    box.style.height = heights[i] ? `${heights[i] + 2}px` : "";
}

/** @param {HTMLTextAreaElement} box @param {boolean} mayRemove Whether there is another species. */
function labelled(box, mayRemove) {
  const className = /\.(reaction|equation)$/.test(box.name) ? "formula" : "formula brief";
  const label = make("label", { className }, caption(box.name), box);
  const [table, name] = box.name.split(".");
  if (table !== "meanings") return label;
  const remove = make("button", { type: "button", hidden: !mayRemove }, "×");
  remove.title = remove.ariaLabel = `Remove ${name}`;
  remove.addEventListener("click", () => apply(name));
  return make("div", { className: "species" }, label, remove);
}

/** Sends the drafts alone, so that they undo no other change. */
async function apply(removal = "") {
  const drafts = boxes.filter(isDraft);
  const formulas = Object.fromEntries(drafts.map(({ name, value }) => [name, value]));
  const more = { addition: addition.value, species: newSpecies.value, removal };
  const { refusal } = await send("formulas", { formulas, ...more });
  const named = boxes.find(({ name }) => refusal?.startsWith(`${name}:`));
  const declarer = refusal?.startsWith("species:") ? newSpecies : addition;
  const culprit = named ?? (declarer.value ? declarer : (drafts[0] ?? declarer));
  for (const box of [...boxes, addition, newSpecies]) {
    markMistake(box, box === culprit ? refusal : undefined);
  }
  if (refusal) return;
  addition.value = newSpecies.value = "";
  for (const box of drafts) if (box.value === formulas[box.name]) discard(box);
}

/** @param {HTMLTextAreaElement | HTMLInputElement} box */
function discard(box) {
  box.value = box.dataset.applied ?? "";
  markMistake(box, undefined);
  fitBoxes();
}

let shown = "";
on("model", ({ mathml, formulas, species, parameters, identity: given }) => {
  const subject = JSON.stringify([mathml, formulas, parameters, given]);
  if (subject === shown) return;
  shown = subject;
  const parsed = new DOMParser().parseFromString(mathml, "text/html");
  element("equations").replaceChildren(...Array.from(parsed.body.childNodes, inert));
  fitEquations();
  if (given !== identity) for (const box of [...boxes, addition, newSpecies]) discard(box);
  identity = given;
  const focused = boxes.find((box) => box === document.activeElement);
  if (String(Object.keys(formulas)) !== String(boxes.map(({ name }) => name))) {
    boxes = Object.keys(formulas).map(
      (name) =>
        boxes.find((box) => box.name === name) ??
        make("textarea", { name, rows: 1, spellcheck: false }),
    );
    element("formulas").replaceChildren(...boxes.map((box) => labelled(box, species.length > 1)));
    focused?.focus();
  }
  for (const box of boxes) {
    const follows = box.dataset.applied === undefined || !isDraft(box);
    box.dataset.applied = formulas[box.name];
    if (follows) box.value = formulas[box.name];
    markMistake(box, undefined); // its cause may have gone
  }
  fitBoxes();
});
for (const fit of [fitEquations, fitBoxes]) addEventListener("resize", fit);
element("editor").addEventListener("toggle", fitBoxes);

form.addEventListener("input", ({ target }) => {
  if (target instanceof HTMLTextAreaElement || target instanceof HTMLInputElement) {
    markMistake(target, undefined);
  }
  fitBoxes();
});
form.addEventListener("keydown", (event) => {
  if (!(event.target instanceof HTMLTextAreaElement)) return;
  if (event.key === "Escape") discard(event.target);
  if (event.key !== "Enter") return;
  event.preventDefault();
  form.requestSubmit();
});
form.addEventListener("submit", (event) => {
  event.preventDefault();
  apply();
});
