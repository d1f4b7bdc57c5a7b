const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const { states } = data;
const [diagram, measure] = [element("diagram"), element("measure")];
const KINDS = { fold: "a fold", branch: "a branch point", hopf: "a Hopf point" };
const CORNERS = { fold: 16, branch: 4, hopf: 3 };
const MARGIN = { left: 56, right: 12, top: 10, bottom: 38 };
const OUTSIDE = 255;
const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));
const height = (state) => state.measures[measure.value];

let chosen = Math.max(
  states.findLastIndex((state) => state.branch === 1 && !state.unstable && !state.kind),
  0,
);
let [view, axes, dragged] = [null, null, null];

function wholeView() {
  const heights = states.map(height);
  const [low, high] = [Math.min, Math.max].map((pick) => heights.reduce((a, b) => pick(a, b)));
  const margin = 0.05 * Math.max(high - low, 1e-3 * Math.abs(high)) || 1;
  return { x: data.range, y: [low - margin, high + margin] };
}

function ticks([low, high]) {
  const rough = (high - low) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// Clears a canvas, draws its axes and clips to them. It returns the maps to and from pixels.
function frame(canvas, shape, { x, y }, title) {
  const [width, ratio] = [canvas.clientWidth, window.devicePixelRatio];
  const [right, bottom] = [width - MARGIN.right, shape * width - MARGIN.bottom];
  [canvas.width, canvas.height] = [ratio * width, ratio * shape * width];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  const line = ([a, b], [c, d]) => (value) => c + ((value - a) / (b - a)) * (d - c);
  const [across, up] = [[MARGIN.left, right], [bottom, MARGIN.top]];
  const maps = { pen, x: line(x, across), y: line(y, up) };
  Object.assign(pen, { font: "12px system-ui", textBaseline: "middle", textAlign: "center" });
  for (const tick of ticks(x)) pen.fillText(short(tick, 9), maps.x(tick), bottom + 12);
  pen.fillText(title, (MARGIN.left + right) / 2, bottom + 28);
  pen.textAlign = "right";
  for (const tick of ticks(y)) pen.fillText(short(tick, 9), MARGIN.left - 5, maps.y(tick));
  pen.rect(MARGIN.left, MARGIN.top, right - MARGIN.left, bottom - MARGIN.top);
  pen.stroke();
  pen.clip();
  return { ...maps, fromX: line(across, x), fromY: line(up, y) };
}

function polygon(pen, [x, y], corners, radius, colour) {
  pen.beginPath();
  for (let i = 0; i < corners; i++) {
    const angle = (2 * Math.PI * i) / corners;
    pen.lineTo(x + radius * Math.sin(angle), y - radius * Math.cos(angle));
  }
  pen.closePath();
  pen.fillStyle = colour;
  pen.fill();
  pen.stroke();
}

const pixel = (state) => [axes.x(state.value), axes.y(height(state))];

function drawDiagram() {
  axes = frame(diagram, 0.9, view, data.parameter);
  const { pen } = axes;
  for (const solid of [false, true])
    data.branches.forEach((colour, branch) => {
      pen.beginPath();
      let isDown = false;
      states.forEach((state, i) => {
        const next = states[i + 1];
        const isOwn = state.branch === branch && next?.branch === branch;
        const draws = isOwn && solid === !(state.unstable || next.unstable);
        if (draws && !isDown) pen.moveTo(...pixel(state));
        if (draws) pen.lineTo(...pixel(next));
        isDown = draws;
      });
      pen.setLineDash(solid ? [] : [4, 3]);
      Object.assign(pen, { strokeStyle: colour, lineWidth: solid ? 2.5 : 1 });
      pen.stroke();
    });
  Object.assign(pen, { strokeStyle: "black", lineWidth: 0.8 });
  for (const state of states.filter((state) => state.kind))
    polygon(pen, pixel(state), CORNERS[state.kind], state.unstable ? 2.5 : 4.5, "white");
  pen.lineWidth = 2;
  polygon(pen, pixel(states[chosen]), 24, 7, "#f0e442b0");
}

function drawProfile(canvas, state, { low, high }, levels) {
  const margin = 0.06 * (high - low);
  const limits = { x: [0, state.size[0]], y: [low - margin, high + margin] };
  const { pen, x, y } = frame(canvas, 0.4, limits, "x");
  pen.beginPath();
  levels.forEach((level, i) => {
    const place = x(((i + 0.5) / levels.length) * state.size[0]);
    const isGap = level === OUTSIDE || levels[i - 1] === OUTSIDE;
    pen[isGap ? "moveTo" : "lineTo"](place, y(low + (level / 254) * (high - low)));
  });
  Object.assign(pen, { strokeStyle: data.branches[state.branch], lineWidth: 1.5 });
  pen.stroke();
}

function drawPlane(canvas, state, _, levels) {
  const [columns, rows] = state.cells;
  [canvas.width, canvas.height] = state.cells;
  canvas.style.aspectRatio = `${state.size[0]} / ${state.size[1]}`;
  canvas.style.maxWidth = `${(22 * state.size[0]) / state.size[1]}rem`;
  const image = new ImageData(columns, rows);
  levels.forEach((level, i) => {
    const place = (rows - 1 - Math.floor(i / columns)) * columns + (i % columns);
    image.data.set([...(level === OUTSIDE ? [217, 217, 217] : data.colours[level]), 255], 4 * place);
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function stability({ kind, unstable, is_counted, growth, frequency }) {
  if (kind) return KINDS[kind];
  const count = `${is_counted ? "" : "at least "}${unstable} growing mode${unstable > 1 ? "s" : ""}`;
  const words = unstable ? `unstable, with ${count}` : "stable";
  if (growth === null) return words;
  const turning = frequency ? ` ± ${short(frequency)}i` : "";
  return `${words}; the leading eigenvalue is ${short(growth)}${turning}`;
}

function show() {
  const state = states[chosen];
  const where = `${data.parameter} = ${short(state.value, 7)}`;
  element("caption").textContent =
    `State ${chosen} on branch ${state.branch}, at ${where}: ${stability(state)}.`;
  element("command").textContent = data.starts ? `rdsim run ${data.starts}/${chosen}.toml` : "";
  const holder = element("fields");
  const isLine = state.cells.length === 1;
  holder.replaceChildren();
  holder.style.cssText = `display: grid; gap: 0.6rem; grid-template-columns: ${
    isLine ? "minmax(0, 1fr)" : "repeat(auto-fit, minmax(12rem, 1fr))"
  }`;
  const canvases = state.fields.map(({ low, high }, i) => {
    const [box, canvas] = ["div", "canvas"].map((tag) => document.createElement(tag));
    box.append(`${data.species[i]} from ${short(low)} to ${short(high)}`, canvas);
    holder.append(box);
    return canvas;
  });
  state.fields.forEach((field, i) => {
    const levels = Uint8Array.from(atob(field.levels), (letter) => letter.charCodeAt(0));
    (isLine ? drawProfile : drawPlane)(canvases[i], state, field, levels);
  });
  drawDiagram();
}

function reset() {
  view = wholeView();
  show();
}

diagram.onpointerdown = (event) => {
  dragged = [event.offsetX, event.offsetY];
  diagram.setPointerCapture(event.pointerId);
};
diagram.onpointermove = ({ offsetX, offsetY }) => {
  if (!dragged) return;
  drawDiagram();
  axes.pen.lineWidth = 1;
  axes.pen.strokeRect(...dragged, offsetX - dragged[0], offsetY - dragged[1]);
};
diagram.onpointerup = ({ offsetX: x, offsetY: y }) => {
  if (!dragged) return;
  const span = (map, ...ends) => ends.map(map).sort((a, b) => a - b);
  if (Math.min(Math.abs(x - dragged[0]), Math.abs(y - dragged[1])) > 8) {
    view = { x: span(axes.fromX, x, dragged[0]), y: span(axes.fromY, y, dragged[1]) };
  } else {
    const gaps = states.map(pixel).map(([across, up]) => Math.hypot(across - x, up - y));
    chosen = gaps.reduce((best, gap, i) => (gap < gaps[best] ? i : best), 0);
  }
  dragged = null;
  show();
};
diagram.onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 }[event.key];
  if (!step || !states[chosen + step]) return;
  event.preventDefault();
  chosen += step;
  show();
};
measure.onchange = reset;
element("whole").onclick = reset;
window.onresize = show;
reset();
