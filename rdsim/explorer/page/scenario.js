// The whole scenario as text. A draft of it takes in what the sliders and boxes change meanwhile.

import { on, send } from "./connection.js";
import { element, find, markMistake } from "./dom.js";

const GAP = 200; // milliseconds between two requests for the text

const whole = find("scenario", HTMLTextAreaElement);
const details = find("whole", HTMLDetailsElement);
/** The drafts of other models, for when Undo returns to them. @type {Map<number, string[]>} */
const drafts = new Map();
/** The model's own text, from which the draft departs. */
let base = "";
let [identity, isStale, isAsking] = [-1, true, false];

/** @param {string} text @param {string} applied */
function show(text, applied) {
  if (text !== whole.value) {
    const { scrollTop, selectionStart, selectionEnd } = whole;
    Object.assign(whole, { value: text, selectionStart, selectionEnd, scrollTop });
  }
  base = whole.dataset.applied = applied;
  whole.classList.toggle("draft", text !== base);
  if (text === base) markMistake(whole, undefined);
}

async function refresh() {
  if (isAsking || !isStale || (base && !details.open)) return;
  [isStale, isAsking] = [false, true];
  const [typed, asker] = [whole.value, identity];
  const { text, present } = await send("text", typed === base ? {} : { text: typed, base });
  if (text && present && whole.value === typed && asker === identity) show(text, present);
  setTimeout(() => {
    isAsking = false;
    refresh();
  }, GAP);
}

function outdate() {
  isStale = true;
  refresh();
}

on("model", ({ identity: given }) => {
  if (given === identity) return;
  drafts.set(identity, [whole.value, base]);
  identity = given;
  const [text, applied] = drafts.get(identity) ?? ["", ""];
  markMistake(whole, undefined);
  show(text, applied);
});
on("parameters", outdate);
details.addEventListener("toggle", refresh);
whole.addEventListener("input", () => show(whole.value, base));
whole.addEventListener("keydown", ({ key }) => {
  if (key !== "Escape") return;
  show(base, base);
  outdate();
});
element("scenario-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = whole.value;
  const { refusal } = await send("scenario", { text, base });
  markMistake(whole, refusal);
  if (refusal) return;
  show(whole.value, text);
  outdate();
});
