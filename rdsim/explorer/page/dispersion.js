// The growth rate of waves against k², with the measured spectrum over it.

/** @import { Dispersion, Point, Range } from "./protocol" */

import { Chart, PALETTE } from "./chart.js";
import { latest, on, present } from "./connection.js";
import { find, short, write } from "./dom.js";

const [BLUE, , GREEN] = PALETTE;
const BAND = "#e69f0040";
/** @type {Record<string, string>} */
const INSTABILITIES = {
  none: "no wave grows",
  turing: "Turing",
  wave: "wave",
  hopf: "Hopf: uniform oscillations grow",
  "turing-hopf": "Turing–Hopf",
  uniform: "unstable without diffusion",
};

const canvas = find("dispersion", HTMLCanvasElement);
// The axes stay put while they can, so that it is the curve that is seen to move.
let [limit, depth] = [0, 0];

/** @param {number} old @param {number} wanted */
const steady = (old, wanted) => (old > 0.75 * wanted && old < 2 * wanted ? old : wanted);

/** @param {Dispersion} dispersion */
function summary({ band, instability }) {
  const name = INSTABILITIES[instability] ?? instability;
  return band ? `${name}: ${short(band[0])} < k² < ${band[1] ? short(band[1]) : "∞"}` : name;
}

function draw() {
  const [model, theory] = [latest.model, present("theory")];
  const [dispersion, spectrum] = [theory?.dispersion, present("trace")?.spectrum];
  const note = theory ? (theory.failure ?? theory.note ?? "") : "being worked out…";
  write("band", dispersion ? summary(dispersion) : note);
  limit = steady(limit, dispersion?.limit ?? 4 * (spectrum?.peak || 0.25));
  /** @type {Range} */
  let up = [0, 1.1];
  if (dispersion) {
    const seen = dispersion.growth.filter((_, i) => dispersion.k2[i] <= limit);
    const [top, bottom] = [Math.max(...seen, 0), Math.max(-Math.min(...seen), 0)];
    // Strongly damped waves would flatten the part that matters.
    const typical = Math.min(bottom, 2 * Math.max(Math.abs(seen[0]), top)) || bottom;
    depth = steady(depth, Math.max(1.6 * top, 0.6 * typical) || 1);
    up = [-1.5 * depth, depth];
  }
  const chart = Chart.filling(canvas, [0, limit], up);
  const { pen, box } = chart;
  chart.clipped(() => {
    pen.fillStyle = BAND;
    for (const [low, high] of dispersion?.bands ?? []) {
      pen.fillRect(chart.x(low), box.top, chart.x(high ?? limit) - chart.x(low), box.height);
    }
    if (!spectrum) return;
    pen.beginPath();
    pen.moveTo(chart.x(0), chart.y(0));
    for (const [i, k2] of spectrum.k2.entries()) {
      pen.lineTo(chart.x(Math.min(k2, 2 * limit)), chart.y(0.9 * up[1] * spectrum.share[i]));
    }
    pen.lineTo(chart.x(Math.min(spectrum.k2.at(-1) ?? 0, 2 * limit)), chart.y(0));
    pen.fillStyle = `${GREEN}80`;
    pen.fill();
  });
  chart.zeroLine();
  /** @type {[string, string][]} */
  const legend = spectrum ? [[`spectrum of ${model?.species[0].name}`, "#007a59"]] : [];
  if (dispersion) {
    const { k2, growth, oscillates, bands } = dispersion;
    /** @param {boolean} kind @returns {Point[]} */
    const part = (kind) =>
      k2.map((x, i) => [
        x,
        oscillates[i] === kind || oscillates[i + 1] === kind ? growth[i] : Number.NaN,
      ]);
    chart.line(part(false), BLUE);
    chart.line(part(true), BLUE, undefined, [6, 4]);
    legend.unshift(["growth rate", BLUE]);
    if (bands.length) legend.push(["unstable", "#9c6b00"]);
  }
  chart.axes("k²");
  chart.legend(legend);
}

on("theory", draw);
on("trace", draw);
new ResizeObserver(draw).observe(canvas);
