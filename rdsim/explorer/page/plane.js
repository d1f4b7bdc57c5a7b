// The phase plane: nullclines, equilibria, and a dot for the state of each of many cells.

/** @import { Frame, Plane, Point, Range } from "./protocol" */

import { blank, Chart, colourOf, GREY, INK } from "./chart.js";
import { decoder, latest, on, present, send } from "./connection.js";
import { element, find, offer, short, write } from "./dom.js";

const MOST_DOTS = 1500;
const GOLDEN = (Math.sqrt(5) - 1) / 2; // keeps a sample out of step with the rows
const GAP = 90; // milliseconds between two drawings while playing

const canvas = find("plane", HTMLCanvasElement);
const choices = [find("across", HTMLSelectElement), find("up", HTMLSelectElement)];
let drawnAt = 0;

/** A lone species' rate, between the points of its curve. @param {Point[]} curve @param {number} u */
function rateAt(curve, u) {
  const place =
    ((u - curve[0][0]) / (curve[curve.length - 1][0] - curve[0][0])) * (curve.length - 1);
  const i = Math.floor(place);
  if (!(i >= 0 && i + 1 < curve.length)) return Number.NaN;
  return curve[i][1] + (place - i) * (curve[i + 1][1] - curve[i][1]);
}

/** @param {Chart} chart @param {Plane} plane @param {Frame} frame */
function drawCloud(chart, { pair, rate }, frame) {
  const [first, second] = pair.map((species) => decoder(frame, species));
  const count = frame.levels[0].length;
  const side = count > 1 ? 2.5 : 7;
  chart.pen.fillStyle = count > 1 ? "#1c222660" : INK;
  for (let dot = 0; dot < Math.min(count, MOST_DOTS); dot++) {
    const cell = count > MOST_DOTS ? Math.floor(((dot * GOLDEN) % 1) * count) : dot;
    const x = first(frame.levels[pair[0]][cell]);
    const y = second ? second(frame.levels[pair[1]][cell]) : rate ? rateAt(rate, x) : 0;
    chart.pen.fillRect(chart.x(x) - side / 2, chart.y(y) - side / 2, side, side);
  }
}

/** @param {Plane} plane @returns {Range} */
function rateRange({ rate }) {
  const values = rate?.map(([, value]) => value ?? 0) ?? [];
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const shownLow = high > 0 ? Math.max(low, -2 * high) : low;
  const margin = 0.1 * (high - shownLow) || 1;
  return [shownLow - margin, high + margin];
}

function draw() {
  const [model, frame, plane] = [latest.model, present("frame"), present("theory")?.plane];
  drawnAt = performance.now();
  if (!plane || !model || !frame) {
    blank(canvas);
    return;
  }
  const names = plane.pair.map((species) => model.species[species].name);
  const chart = Chart.filling(canvas, plane.window[0], plane.window[1] ?? rateRange(plane));
  const { pen } = chart;
  for (const [i, curves] of plane.nullclines.entries()) {
    for (const curve of curves) chart.line(curve, colourOf(plane.pair[i]));
  }
  if (plane.rate) {
    chart.zeroLine();
    chart.line(plane.rate, colourOf(0));
  }
  const orbit = plane.rate ? [] : (present("trace")?.orbit ?? []);
  chart.line(
    orbit.map((state) => [state[plane.pair[0]], state[plane.pair[1]]]),
    GREY,
    1,
  );
  chart.clipped(() => {
    drawCloud(chart, plane, frame);
    for (const { at, stable, isReference } of plane.equilibria) {
      pen.beginPath();
      pen.arc(chart.x(at[0]), chart.y(at[1] ?? 0), isReference ? 6 : 4.5, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: stable ? "#fff" : INK, lineWidth: 3 }).stroke();
      Object.assign(pen, { fillStyle: stable ? INK : "#fff" }).fill();
    }
  });
  chart.axes(names[0], names[1] ?? `${names[0]}′`);
  /** @type {[string, string][]} */
  const legend = plane.nullclines.map((_, i) => [`${names[i]}′ = 0`, colourOf(plane.pair[i])]);
  const hasStates = plane.equilibria.length > 0;
  const dots = model.geometry === "well-mixed" ? "■ now" : "∴ cells";
  chart.legend([...legend, [hasStates ? `● stable  ○ not  ${dots}` : dots, INK]]);
}

on("theory", ({ plane }) => {
  const reference = plane?.equilibria.find(({ isReference }) => isReference);
  const place = reference?.at.map((value) => short(value, 2)).join(", ");
  write("reference", reference ? `${reference.type} at (${place})` : "");
  for (const [i, species] of plane?.pair.entries() ?? []) choices[i].selectedIndex = species;
  draw();
});
on("trace", draw);
on("frame", () => {
  if (!latest.status?.playing || performance.now() - drawnAt > GAP) draw();
});
on("model", ({ species }) => {
  element("pairing").hidden = species.length < 3;
  for (const choice of choices)
    offer(
      choice,
      species.map(({ name }) => [name, name]),
    );
});
for (const choice of choices) {
  choice.addEventListener("change", () => {
    const other = choices[choice === choices[0] ? 1 : 0];
    if (other.value === choice.value) other.selectedIndex = choice.selectedIndex ? 0 : 1;
    send("pair", { pair: choices.map(({ selectedIndex }) => selectedIndex) });
  });
}
new ResizeObserver(draw).observe(canvas);
