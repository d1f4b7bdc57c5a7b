// The field: a map of each species with its colour bar or, on a line, profile and history.
// A well-mixed model has its densities against time.

/** @import { Box } from "./chart.js" */
/** @import { Frame, Model, Point, Range } from "./protocol" */

import { blank, Chart, colourOf, label, margin, steadyRange } from "./chart.js";
import { decoder, latest, OUTSIDE, on, present, WALL } from "./connection.js";
import { digitsFor, find, offer, short } from "./dom.js";
import { History } from "./history.js";

// As little-endian RGBA.
const WALL_COLOUR = 0xff3c78b4;
const OUTSIDE_COLOUR = 0xffe4e4e4;
const BARE = 0.02; // of a species' typical size
const THINNEST = 50; // the length over the breadth of a map that is still drawn to scale
const MOST_COLUMNS = 1024; // of the picture of space against time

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
let [generation, identity] = [0, -1];
/** Whether the history lacks frames that the server has. */
let hasGap = true;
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
  const [table, levels, cells] = [tables[colours.value], frame.levels[species], frame.cells[0]];
  const [columns, stride] = [image.width, cells / image.width];
  const offset = ((frame.low[species] - low) / (high - low)) * 255 + 0.5;
  const gain = (((frame.high[species] - frame.low[species]) / (high - low)) * 255) / (WALL - 1);
  for (let i = 0; i < columns; i++) {
    const level = levels[row * cells + (((i + 0.5) * stride) | 0)];
    if (level < WALL) {
      pixels[start + i] = table[Math.max(0, Math.min(255, offset + gain * level)) | 0];
    } else {
      pixels[start + i] = level === OUTSIDE ? OUTSIDE_COLOUR : WALL_COLOUR;
    }
  }
}

/** @param {CanvasRenderingContext2D} pen @param {Box} box @param {Range} range */
function colourBar(pen, box, range) {
  const table = tables[colours.value];
  for (let i = 0; i < 64; i++) {
    const colour = table[4 * i + 2];
    pen.fillStyle = `rgb(${colour & 255} ${(colour >> 8) & 255} ${(colour >> 16) & 255})`;
    pen.fillRect(box.left + (i * box.width) / 64, box.top, box.width / 64 + 1, box.height);
  }
  new Chart(pen, box, range, [0, 1]).ticksBelow();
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
  const aspect = Math.min(Math.max(frame.size[0] / frame.size[1], 1 / THINNEST), THINNEST);
  const layouts = species.map((_, i) => {
    const [columns, rows] = [i + 1, Math.ceil(species.length / (i + 1))];
    const tallest = (height - heading) / rows - above - below;
    return { columns, rows, wide: Math.max(Math.min(width / columns - side, tallest * aspect), 8) };
  });
  const { columns, rows, wide } = layouts.reduce((a, b) => (b.wide > a.wide ? b : a));
  const [pitchX, pitchY] = [
    Math.max(wide + side, Math.min(11 * em, width / columns)),
    wide / aspect + above + below,
  ];
  const [nx, ny] = frame.cells;
  panels = species.map((index, place) => {
    const box = {
      left: (width - (columns - 1) * pitchX - wide) / 2 + (place % columns) * pitchX,
      top: (height + heading - rows * pitchY) / 2 + Math.floor(place / columns) * pitchY + above,
      width: wide,
      height: wide / aspect,
    };
    raster(pen, box, nx, ny, (pixels) => {
      for (let row = 0; row < ny; row++) colourRow(frame, index, row, pixels, (ny - 1 - row) * nx);
    });
    label(pen, title(model, index, wide / (0.5 * em)), box.left, box.top - 0.7 * em);
    const bar = { ...box, top: box.top + box.height + 0.4 * em, height: 0.7 * em };
    bar.width = Math.max(wide, Math.min(10 * em, width / columns - side));
    colourBar(pen, { ...bar, left: box.left + (wide - bar.width) / 2 }, ranges[index]);
    return { box, species: index };
  });
}

/** @param {Sheet} sheet @param {Model} model @param {Frame} frame @param {number[]} species */
function drawLines({ pen, width, height, em }, model, frame, species) {
  const [pitch, room, count] = [width / species.length, height - 9.6 * em, frame.cells[0]];
  /** @type {Range} */
  const along = [frame.origin[0], frame.origin[0] + frame.size[0]];
  const [rows, span, axis] = [history.rows(), history.span(), isRadial(model) ? "r" : "x"];
  const [columns, hasPast] = [Math.min(count, MOST_COLUMNS), span[1] > span[0]];
  panels = species.flatMap((index, place) => {
    const inset = Math.max(margin(pen, ranges[index], 0.42 * room), margin(pen, span, 0.58 * room));
    const [left, wide] = [place * pitch + inset, pitch - inset - 1.4 * em];
    const box = { left, top: 3.2 * em, width: wide, height: 0.42 * room };
    const profile = new Chart(pen, box, along, ranges[index]);
    const value = decoder(frame, index);
    const levels = Array.from(frame.levels[index]);
    profile.line(
      levels.map((level, i) => [along[0] + ((i + 0.5) * frame.size[0]) / count, value(level)]),
      colourOf(index),
    );
    profile.axes(axis);
    profile.legend([[title(model, index, box.width / (0.5 * em)), colourOf(index)]]);
    const lower = { ...box, top: box.top + box.height + 2.4 * em, height: 0.58 * room };
    if (hasPast) {
      raster(pen, lower, columns, rows.length, (pixels) => {
        for (const [i, row] of rows.entries())
          colourRow(row, index, 0, pixels, (rows.length - 1 - i) * columns);
      });
    }
    new Chart(pen, lower, along, span).axes(axis, "t");
    const bar = { ...box, top: lower.top + lower.height + 1.7 * em, height: 0.7 * em };
    colourBar(pen, bar, ranges[index]);
    return [box, lower].map((each) => ({ box: each, species: index }));
  });
}

/** @param {Sheet} sheet @param {Model} model @param {Frame} frame @param {number[]} species */
function drawSeries({ pen, width, height, em }, model, frame, species) {
  const [trace, pitch] = [present("trace"), (height - 1.8 * em) / species.length];
  const recent = history.frames.filter(({ time }) => time >= (trace?.times.at(-1) ?? -Infinity));
  panels = species.map((index, place) => {
    /** @type {Point[]} */
    const points = trace?.times.map((time, i) => [time, trace.totals[index][i]]) ?? [];
    for (const { time, low } of recent) points.push([time, low[index]]);
    const values = points.map(([, value]) => value);
    const size = present("scales")?.sizes[index] ?? 0;
    const up = steadyRange(undefined, Math.min(0, ...values), Math.max(size, ...values));
    const [left, first] = [margin(pen, up, pitch - 3.2 * em), points[0]?.[0] ?? frame.time];
    const top = 3.2 * em + place * pitch;
    const box = { left, top, width: width - left - 1.4 * em, height: pitch - 3.2 * em };
    const chart = new Chart(
      pen,
      box,
      [first, Math.max(frame.time, first + model.duration / 10)],
      up,
    );
    chart.line(points, colourOf(index));
    chart.axes("t");
    chart.legend([[`${title(model, index, 40)} = ${short(frame.low[index], 4)}`, colourOf(index)]]);
    return { box, species: index };
  });
}

/** @param {Model} model */
export const isRadial = ({ geometry }) => geometry === "cylindrical" || geometry === "spherical";

/** Where the picture lies. @param {Model} model @param {Frame} frame */
function whereabouts(model, { axes, origin, size, slice }) {
  const unit = model.unit ? ` ${model.unit}` : "";
  const sides = axes.map((axis, i) => {
    const ends = [origin[i], origin[i] + size[i]].map((x) => short(x, digitsFor(x, size[i])));
    return `${isRadial(model) ? `${model.geometry}, r = x` : axis} from ${ends.join(" to ")}${unit}`;
  });
  if (slice) sides.push(`${slice.axis} = ${short(slice.at, digitsFor(slice.at, size[0]))}`);
  if (Math.max(...size) > THINNEST * Math.min(...size)) sides.push("not to scale");
  return sides.join(", ");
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
  const [model, frame] = [latest.model, present("frame")];
  if (!model || !frame || !tables[colours.value]) return;
  const [isLine, isMixed] = [frame.cells.length === 1, model.geometry === "well-mixed"];
  const [low, high] = isLine ? history.extremes() : [frame.low, frame.high];
  ranges = low.map((_, i) => {
    // A scale that followed a dying population down would show it as bright as ever.
    const size = present("scales")?.sizes[i] ?? 0;
    const isBare = Math.abs(low[i]) < BARE * size;
    return steadyRange(ranges[i], low[i], isBare ? Math.max(high[i], size) : high[i]);
  });
  const sheet = blank(canvas);
  const { pen, width, em } = sheet;
  const species = shown.value === "all" ? model.species.map((_, i) => i) : [shown.selectedIndex];
  (isMixed ? drawSeries : isLine ? drawLines : drawMaps)(sheet, model, frame, species);
  if (!isMixed) {
    if (cursor.at) for (const { box } of panels) drawCursor(pen, box, cursor.at, isLine);
    Object.assign(pen, { textAlign: "right", fillStyle: "#525c63" });
    pen.fillText(whereabouts(model, frame), width - 4, 0.8 * em, width - 8 * em);
  }
  Object.assign(pen, { textAlign: "left", font: `600 ${1.15 * em}px system-ui, sans-serif` });
  label(pen, `t = ${short(frame.time, digitsFor(frame.time, model.duration))}`, 4, 0.8 * em);
  canvas.dataset.time = String(frame.time);
  canvas.dispatchEvent(new Event("drawn"));
}

on("frame", (frame) => {
  if (frame.generation !== generation) [generation, ranges, hasGap] = [frame.generation, [], true];
  if (frame.cells.length === 1) {
    history.add(frame);
    if (hasGap) history.recall(frame).then(draw, () => {}); // the server may have stopped
    hasGap = false;
  }
  draw();
});
document.addEventListener("visibilitychange", () => {
  hasGap = true;
});
for (const topic of /** @type {const} */ (["scales", "trace"])) {
  on(topic, () => latest.status?.playing || draw());
}
on("model", ({ species, geometry, identity: given }) => {
  /** @type {[string, string][]} */
  const each = species.map(({ name }) => [`of ${name}`, name]);
  offer(shown, species.length > 1 ? [...each, ["all", "side by side"]] : each);
  if (given !== identity && geometry === "well-mixed") shown.selectedIndex = shown.length - 1;
  identity = given;
});
shown.addEventListener("change", draw);
colours.addEventListener("change", draw);
new ResizeObserver(draw).observe(canvas);
export const coloursLoaded = fetch("colours.json").then(async (response) => {
  for (const [name, bytes] of Object.entries(await response.json())) {
    tables[name] = new Uint32Array(Uint8Array.from(bytes).buffer);
  }
  offer(
    colours,
    Object.keys(tables).map((name) => [name, name]),
  );
  draw();
});
