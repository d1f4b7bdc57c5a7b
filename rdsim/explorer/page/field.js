// The field: a map of each species with its colour bar or, on a line, profile and history.

/** @import { Box } from "./chart.js" */
/** @import { Frame, Model, Range } from "./protocol" */

import { blank, Chart, colourOf, GREY, label, steadyRange, ticks } from "./chart.js";
import { decoder, latest, OUTSIDE, on, WALL } from "./connection.js";
import { find, offer, short } from "./dom.js";
import { History } from "./history.js";

// As little-endian RGBA.
const WALL_COLOUR = 0xff3c78b4;
const OUTSIDE_COLOUR = 0xffe4e4e4;
const BARE = 0.02; // of a population's first greatest value

export const canvas = find("field", HTMLCanvasElement);
const shown = find("shown", HTMLSelectElement);
const colours = find("colours", HTMLSelectElement);
const scratch = document.createElement("canvas");
const history = new History();

/** Where the brush can paint. @type {{ box: Box, species: number }[]} */
export let panels = [];
/** The brush's outline, in parts of a panel. @type {{ at: number[] | null, radius: number }} */
export const cursor = { at: null, radius: 0 };
/** @type {Record<string, Uint32Array>} */
const tables = {};
/** @type {Range[]} */
let ranges = [];
/** Each species' first greatest value. @type {number[]} */
let firstHighs = [];
let generation = 0;
let image = new ImageData(1, 1);

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {Box} box
 * @param {number} columns
 * @param {number} rows
 * @param {(pixels: Uint32Array) => void} fill From the top row down.
 */
function raster(pen, box, columns, rows, fill) {
  if (image.width !== columns || image.height !== rows) {
    image = new ImageData(columns, rows);
    [scratch.width, scratch.height] = [columns, rows];
  }
  fill(new Uint32Array(image.data.buffer));
  scratch.getContext("2d")?.putImageData(image, 0, 0);
  pen.drawImage(scratch, box.left, box.top, box.width, box.height);
}

/**
 * Colours one row of a frame into one row of pixels.
 * @param {Frame} frame
 * @param {number} species
 * @param {number} row
 * @param {Uint32Array} pixels
 * @param {number} start
 */
function colourRow(frame, species, row, pixels, start) {
  const [low, high] = ranges[species];
  const [table, levels, columns] = [tables[colours.value], frame.levels[species], frame.cells[0]];
  const offset = ((frame.low[species] - low) / (high - low)) * 255 + 0.5;
  const gain = (((frame.high[species] - frame.low[species]) / (high - low)) * 255) / (WALL - 1);
  for (let i = 0; i < columns; i++) {
    const level = levels[row * columns + i];
    if (level < WALL) {
      pixels[start + i] = table[Math.max(0, Math.min(255, offset + gain * level)) | 0];
    } else {
      pixels[start + i] = level === OUTSIDE ? OUTSIDE_COLOUR : WALL_COLOUR;
    }
  }
}

/** @param {CanvasRenderingContext2D} pen @param {Box} box @param {Range} range @param {number} em */
function colourBar(pen, box, range, em) {
  const table = tables[colours.value];
  for (let i = 0; i < 64; i++) {
    const colour = table[4 * i + 2];
    pen.fillStyle = `rgb(${colour & 255} ${(colour >> 8) & 255} ${(colour >> 16) & 255})`;
    pen.fillRect(box.left + (i * box.width) / 64, box.top, box.width / 64 + 1, box.height);
  }
  const scale = new Chart(pen, box, range, [0, 1]);
  for (const { value, text } of ticks(range, box.width / (3.5 * em))) {
    pen.fillStyle = GREY;
    pen.fillRect(scale.x(value) - 0.5, box.top + box.height, 1, 3);
    label(pen, text, scale.x(value), box.top + box.height + 0.85 * em, "center");
  }
}

/** @param {Model} model @param {number} species @param {number} room In characters. */
function title(model, species, room) {
  const { name, meaning } = model.species[species];
  return meaning && name.length + meaning.length < room ? `${name}: ${meaning}` : name;
}

/** @typedef {ReturnType<typeof blank>} Sheet */

/** @param {Sheet} sheet @param {Model} model @param {Frame} frame @param {number[]} species */
function drawMaps({ pen, width, height, em }, model, frame, species) {
  const [side, above, below, heading] = [1 * em, 1.5 * em, 2.9 * em, 1.6 * em];
  const aspect = Math.min(Math.max(frame.size[0] / frame.size[1], 1 / 12), 12);
  const layouts = species.map((_, i) => {
    const [columns, rows] = [i + 1, Math.ceil(species.length / (i + 1))];
    const tallest = (height - heading) / rows - above - below;
    return { columns, rows, wide: Math.max(Math.min(width / columns - side, tallest * aspect), 8) };
  });
  const { columns, rows, wide } = layouts.reduce((a, b) => (b.wide > a.wide ? b : a));
  const [pitchX, pitchY] = [wide + side, wide / aspect + above + below];
  const [nx, ny] = frame.cells;
  panels = species.map((index, place) => {
    const box = {
      left: (width - columns * pitchX + side) / 2 + (place % columns) * pitchX,
      top: (height + heading - rows * pitchY) / 2 + Math.floor(place / columns) * pitchY + above,
      width: wide,
      height: wide / aspect,
    };
    raster(pen, box, nx, ny, (pixels) => {
      for (let row = 0; row < ny; row++) colourRow(frame, index, row, pixels, (ny - 1 - row) * nx);
    });
    label(pen, title(model, index, wide / (0.5 * em)), box.left, box.top - 0.7 * em);
    const bar = { ...box, top: box.top + box.height + 0.4 * em, height: 0.7 * em };
    colourBar(pen, bar, ranges[index], em);
    return { box, species: index };
  });
}

/** @param {Sheet} sheet @param {Model} model @param {Frame} frame @param {number[]} species */
function drawLines({ pen, width, height, em }, model, frame, species) {
  const [pitch, room, count] = [width / species.length, height - 9.6 * em, frame.cells[0]];
  /** @type {Range} */
  const along = [frame.origin[0], frame.origin[0] + frame.size[0]];
  const rows = history.rows();
  panels = species.flatMap((index, place) => {
    const left = place * pitch + 3.4 * em;
    const box = { left, top: 3.2 * em, width: pitch - 4.8 * em, height: 0.42 * room };
    const profile = new Chart(pen, box, along, ranges[index]);
    const value = decoder(frame, index);
    const levels = Array.from(frame.levels[index]);
    profile.line(
      levels.map((level, i) => [along[0] + ((i + 0.5) * frame.size[0]) / count, value(level)]),
      colourOf(index),
    );
    profile.axes("x");
    profile.legend([[title(model, index, box.width / (0.5 * em)), colourOf(index)]]);
    const lower = { ...box, top: box.top + box.height + 2.4 * em, height: 0.58 * room };
    raster(pen, lower, count, rows.length, (pixels) => {
      for (const [i, row] of rows.entries())
        colourRow(row, index, 0, pixels, (rows.length - 1 - i) * count);
    });
    new Chart(pen, lower, along, history.span()).axes("x", "t");
    const bar = { ...box, top: lower.top + lower.height + 1.7 * em, height: 0.7 * em };
    colourBar(pen, bar, ranges[index], em);
    return [box, lower].map((each) => ({ box: each, species: index }));
  });
}

/** @param {CanvasRenderingContext2D} pen @param {Box} box @param {number[]} at @param {boolean} isLine */
function drawCursor(pen, box, at, isLine) {
  const [x, y] = [box.left + at[0] * box.width, box.top + (1 - at[1]) * box.height];
  const radius = cursor.radius * (isLine ? box.width : Math.max(box.width, box.height));
  new Chart(pen, box, [0, 1], [0, 1]).clipped(() => {
    pen.beginPath();
    if (isLine) pen.rect(x - radius, box.top - 4, 2 * radius, box.height + 8);
    else pen.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(pen, { strokeStyle: "#000", lineWidth: 3 }).stroke();
    Object.assign(pen, { strokeStyle: "#fff", lineWidth: 1.5 }).stroke();
  });
}

export function draw() {
  const { model, frame } = latest;
  if (!model || !frame || frame.generation !== model.generation || !tables[colours.value]) return;
  const sheet = blank(canvas);
  const { pen, width, em } = sheet;
  const species = shown.value === "all" ? model.species.map((_, i) => i) : [Number(shown.value)];
  const isLine = frame.cells.length === 1;
  (isLine ? drawLines : drawMaps)(sheet, model, frame, species);
  if (cursor.at) for (const { box } of panels) drawCursor(pen, box, cursor.at, isLine);
  const sides = frame.axes.map(
    (axis, i) =>
      `${axis} from ${short(frame.origin[i])} to ${short(frame.origin[i] + frame.size[i])}`,
  );
  label(
    pen,
    [...sides, frame.slice].filter(Boolean).join(", "),
    width - 4,
    0.8 * em,
    "right",
    "#525c63",
  );
  pen.font = `600 ${1.15 * em}px system-ui, sans-serif`;
  label(pen, `t = ${short(frame.time, 4)}`, 4, 0.8 * em);
  canvas.dataset.time = String(frame.time);
}

on("frame", (frame) => {
  if (frame.generation !== generation)
    [generation, ranges, firstHighs] = [frame.generation, [], []];
  const [low, high] = frame.cells.length === 1 ? history.add(frame) : [frame.low, frame.high];
  firstHighs = high.map((value, i) => firstHighs[i] || Math.max(value, 0));
  ranges = low.map((_, i) => {
    // A scale that followed a dying population down would show it as bright as ever.
    const isBare = Math.abs(low[i]) < BARE * firstHighs[i];
    return steadyRange(ranges[i], low[i], isBare ? Math.max(high[i], firstHighs[i]) : high[i]);
  });
  draw();
});
on("model", ({ species }) => {
  /** @type {[string, string][]} */
  const each = species.map(({ name }, i) => [String(i), name]);
  offer(shown, species.length > 1 ? [...each, ["all", "side by side"]] : each);
});
shown.addEventListener("change", draw);
colours.addEventListener("change", draw);
new ResizeObserver(draw).observe(canvas);
fetch("colours.json").then(async (response) => {
  for (const [name, bytes] of Object.entries(await response.json())) {
    tables[name] = new Uint32Array(Uint8Array.from(bytes).buffer);
  }
  offer(
    colours,
    Object.keys(tables).map((name) => [name, name]),
  );
  draw();
});
