// The equations, typeset and as text to edit.

import { on, send } from "./connection.js";
import { element, find, make, markMistake } from "./dom.js";

const MATHML = "http://www.w3.org/1998/Math/MathML";
const TAGS = /^(math|mrow|mi|mn|mo|mtext|mspace|mfrac|msqrt|msub|msup|msubsup|mover)$/;
const ATTRIBUTES = ["display", "mathvariant", "width"];
const SMALLEST_TYPE = 0.7; // of the usual size, before a long equation scrolls instead

const form = find("formulas-form", HTMLFormElement);
const addition = find("addition", HTMLInputElement);
const whole = find("scenario", HTMLTextAreaElement);
/** @type {HTMLTextAreaElement[]} */
let boxes = [];
let shownFormulas = "";
let wholeText = "";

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
  if (table === "parameters") return name;
  if (table === "kernels") return `kernel ${name}`;
  if (table === "events") return `event ${name}: ${of ? `new ${of}` : part}`;
  return `${name}: ${part}${of ? ` by ${of}` : ""}${part === "initial" ? " (at Reset)" : ""}`;
}

on("model", ({ mathml, formulas }) => {
  const parsed = new DOMParser().parseFromString(mathml, "text/html");
  element("equations").replaceChildren(...Array.from(parsed.body.childNodes, inert));
  fitEquations();
  if (JSON.stringify(formulas) === shownFormulas) return;
  shownFormulas = JSON.stringify(formulas);
  const focused = boxes.find((box) => box === document.activeElement)?.name;
  boxes = Object.entries(formulas).map(([name, value]) =>
    make("textarea", { name, value, rows: 1, spellcheck: false }),
  );
  element("formulas").replaceChildren(
    ...boxes.map((box) => make("label", { className: "formula" }, caption(box.name), box)),
  );
  boxes.find((box) => box.name === focused)?.focus();
});
on("parameters", ({ text }) => {
  if (whole.value === wholeText) whole.value = text; // or else it is being edited
  wholeText = text;
});
addEventListener("resize", fitEquations);

form.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.target instanceof HTMLTextAreaElement)) return;
  event.preventDefault();
  form.requestSubmit();
});
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const formulas = Object.fromEntries(boxes.map(({ name, value }) => [name, value]));
  const edited = boxes.find((box) => box.value !== JSON.parse(shownFormulas)[box.name]);
  const { refusal } = await send("formulas", { formulas, addition: addition.value });
  const named = boxes.find(({ name }) => refusal?.startsWith(`${name}:`));
  const culprit = named ?? (addition.value ? addition : (edited ?? addition));
  for (const box of [...boxes, addition]) markMistake(box, box === culprit ? refusal : undefined);
  if (refusal) culprit.focus();
  else addition.value = "";
});
element("scenario-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const { refusal } = await send("scenario", { text: whole.value });
  markMistake(whole, refusal);
  if (!refusal) whole.value = wholeText;
  const line = Number(/^scenario, line (\d+)/.exec(refusal ?? "")?.[1]);
  if (line) {
    const upTo = (/** @type {number} */ n) => whole.value.split("\n").slice(0, n).join("\n").length;
    whole.setSelectionRange(upTo(line - 1), upTo(line));
  }
  if (refusal) whole.focus();
});
