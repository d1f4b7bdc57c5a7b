// Painting by mouse, pen, finger or keyboard.

/** @import { Box } from "./chart.js" */

import { latest, on, present, send } from "./connection.js";
import { fill, find, offer } from "./dom.js";
import { canvas, cursor, draw, isRadial, panels } from "./field.js";

const KEY_STEP = 0.025;
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

const mode = find("mode", HTMLSelectElement);
const species = find("species", HTMLSelectElement);
const value = find("value", HTMLInputElement);
const radius = find("radius", HTMLInputElement);
const shown = find("shown", HTMLSelectElement);

/** @type {{ pointer: number, box: Box, last: number[] } | null} */
let stroke = null;
/** Whether the keys are in the middle of a stroke. */
let isDrawing = false;
/** The values that the user has typed, by model and species. @type {Record<string, string>} */
export const typed = {};
const subject = () => `${latest.model?.identity} ${species.value}`;

/** @param {number[][]} points @param {boolean} continues */
function paint(points, continues) {
  const brush = { mode: mode.value, species: species.value, radius: radius.valueAsNumber };
  send("paint", { ...brush, value: value.valueAsNumber, points, continues });
}

/** @param {number[] | null} at */
function point(at) {
  Object.assign(cursor, { at, radius: radius.valueAsNumber });
  if (!latest.status?.playing) draw();
}

/** @param {PointerEvent} event @param {Box} box */
function place(event, box) {
  const parts = [
    (event.offsetX - box.left) / box.width,
    1 - (event.offsetY - box.top) / box.height,
  ];
  return parts.map((part) => Math.min(Math.max(part, -1000), 1000));
}

/** A stroke may begin beside a panel, as one that seals a wall to the edge does. @param {PointerEvent} event */
function nearestPanel({ offsetX: x, offsetY: y }) {
  const gaps = panels.map(({ box: { left, top, width, height } }) =>
    Math.hypot(Math.max(left - x, x - left - width, 0), Math.max(top - y, y - top - height, 0)),
  );
  return panels.at(gaps.indexOf(Math.min(...gaps)));
}

/** Unless the user has typed one, the value is the species' typical size. */
function proposeValue() {
  const size = present("scales")?.sizes[species.selectedIndex];
  if (document.activeElement !== value) fill(value, Number(typed[subject()] ?? size ?? 1));
}

/** The brush paints what is on show. */
function followShown() {
  if (shown.value !== "all") species.selectedIndex = shown.selectedIndex;
  proposeValue();
}

function offerTools() {
  const { model } = latest;
  const hasNoWalls = Boolean(model && (isRadial(model) || model.geometry === "well-mixed"));
  for (const option of mode.options) option.disabled = hasNoWalls && option.value.endsWith("wall");
  if (mode.selectedOptions[0].disabled) mode.selectedIndex = 0;
  find("clear-walls", HTMLButtonElement).hidden = hasNoWalls;
  species.disabled = mode.value.endsWith("wall");
  value.disabled = species.disabled || mode.value === "remove";
}

canvas.addEventListener("pointerdown", (event) => {
  const panel = nearestPanel(event);
  if (!panel || stroke || event.button) return;
  if (shown.value === "all") species.selectedIndex = panel.species;
  proposeValue();
  canvas.setPointerCapture(event.pointerId);
  stroke = { pointer: event.pointerId, box: panel.box, last: place(event, panel.box) };
  paint([stroke.last], false);
});
canvas.addEventListener("pointermove", (event) => {
  const box = stroke?.box ?? nearestPanel(event)?.box;
  const at = box ? place(event, box) : null;
  if (at && stroke?.pointer === event.pointerId) {
    paint([stroke.last, at], true);
    stroke.last = at;
  }
  point(at);
});
canvas.addEventListener("lostpointercapture", () => {
  stroke = null;
});
canvas.addEventListener("pointerleave", () => point(null));
canvas.addEventListener(
  "focus",
  () => canvas.matches(":focus-visible") && point(cursor.at ?? [0.5, 0.5]),
);
canvas.addEventListener("blur", () => point(null));
for (const type of ["blur", "pointerdown", "keyup"]) {
  canvas.addEventListener(type, (event) => {
    if (!(event instanceof KeyboardEvent) || event.key === "Shift") isDrawing = false;
  });
}
canvas.addEventListener("keydown", (event) => {
  const [from, arrow] = [cursor.at ?? [0.5, 0.5], ARROWS[event.key]];
  if (event.key === "Enter") {
    paint([from], false);
    isDrawing = true;
  }
  if (!arrow) return;
  event.preventDefault();
  const to = from.map((part, i) => Math.min(Math.max(part + KEY_STEP * arrow[i], 0), 1));
  if (event.shiftKey) paint([from, to], isDrawing);
  isDrawing = event.shiftKey;
  point(to);
});

mode.addEventListener("change", offerTools);
value.addEventListener("input", () => {
  if (value.value) typed[subject()] = value.value;
  else delete typed[subject()];
});
value.addEventListener("blur", proposeValue);
species.addEventListener("change", () => {
  if (shown.value !== "all") shown.selectedIndex = species.selectedIndex;
  proposeValue();
  draw();
});
shown.addEventListener("change", followShown);
on("model", (model) => {
  offer(
    species,
    model.species.map(({ name }) => [name, name]),
  );
  followShown();
  offerTools();
});
on("scales", proposeValue);
