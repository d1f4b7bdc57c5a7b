// The totals or an observable against time, and the pattern's kind with the verdict.

import { Chart, colourOf } from "./chart.js";
import { latest, on, present } from "./connection.js";
import { digitsFor, element, find, offer, short, write } from "./dom.js";

const DWARFED = 20; // a total that is always this much smaller than another is magnified
const APERIODIC = ["front", "pulse", "profile", "patches", "irregular"];
/** @type {Record<string, string>} */
const COURSES = { steady: "steady", irregular: "irregular in time", transient: "still changing" };

const canvas = find("totals", HTMLCanvasElement);
const column = find("column", HTMLSelectElement);

function drawTrace() {
  const [trace, model] = [present("trace"), latest.model];
  if (!trace || !model) return;
  const { times } = trace;
  const observable = trace.observables[model.observables.indexOf(column.value)];
  const names = observable ? [column.value] : model.species.map(({ name }) => name);
  const columns = observable ? [observable] : trace.totals;
  const sizes = columns.map((totals) => Math.max(...totals.map(Math.abs)));
  const largest = Math.max(...sizes);
  const factors = sizes.map((size) =>
    size > 0 && DWARFED * size < largest ? 10 ** Math.floor(Math.log10(largest / size)) : 1,
  );
  const curves = columns.map((totals, i) => totals.map((total) => total * factors[i]));
  const low = Math.min(0, ...curves.map((curve) => Math.min(...curve)));
  const high = Math.max(0, ...curves.map((curve) => Math.max(...curve)));
  const end = times[times.length - 1];
  const chart = Chart.filling(
    canvas,
    [times[0], end > times[0] ? end : end + 1],
    [1.1 * low, 1.1 * high || 1],
  );
  for (const [i, curve] of curves.entries())
    chart.line(
      curve.map((total, n) => [times[n], total]),
      colourOf(i),
    );
  chart.axes("t");
  chart.legend(
    names.map((name, i) => [factors[i] > 1 ? `${name} × ${short(factors[i])}` : name, colourOf(i)]),
  );
}

function showVerdict() {
  const { headline, pattern, verdict, failure, since, until, warnings } = latest.verdict ?? {};
  const clock = (/** @type {number} */ t) => short(t, digitsFor(t, latest.model?.duration ?? 1));
  const measures = [
    pattern?.period ? `period ${short(pattern.period, 4)}` : COURSES[pattern?.regime ?? ""],
    pattern?.wavelength &&
      !APERIODIC.includes(pattern.kind) &&
      `wavelength ${short(pattern.wavelength)}`,
    pattern?.front_speed && `speed ${short(pattern.front_speed)}`,
    until && `t = ${clock(since ?? 0)} to ${clock(until)}`.replaceAll(" ", "\u00a0"),
  ];
  write("kind", headline ?? (failure ? "No verdict" : "Watching…"));
  write("measures", measures.filter(Boolean).join(", "));
  write("verdict-text", verdict?.text ?? failure ?? "");
  write("warnings", [...(latest.status?.warnings ?? []), ...(warnings ?? [])].join(" "));
  element("verdict").classList.toggle("good", verdict?.agrees === true);
  element("verdict").classList.toggle("bad", verdict?.agrees === false);
}

on("model", ({ observables }) =>
  offer(column, [
    ["", "totals"],
    ...observables.map((name) => /** @type {[string, string]} */ ([name, name])),
  ]),
);
column.addEventListener("change", drawTrace);
on("trace", drawTrace);
on("verdict", showVerdict);
on("status", showVerdict);
new ResizeObserver(drawTrace).observe(canvas);
