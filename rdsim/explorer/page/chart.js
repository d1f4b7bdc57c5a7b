// Axes and lines on a canvas.

/** @import { Point, Range } from "./protocol" */
/** @typedef {{ left: number, top: number, width: number, height: number }} Box */

import { short } from "./dom.js";

export const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"];
export const INK = "#1c2226";
export const GREY = "#7b868d";

/** @param {number} index */
export const colourOf = (index) => PALETTE[index % PALETTE.length];

let em = 14;
const measureFont = () => {
  em = Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
};
measureFont();
addEventListener("resize", measureFont);

/** Clears a canvas, and sizes it to the screen's pixels. @param {HTMLCanvasElement} canvas */
export function blank(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const pixels = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== pixels[0] || canvas.height !== pixels[1])
    [canvas.width, canvas.height] = pixels;
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d", { alpha: false }));
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, width + 1, height + 1);
  pen.font = `${0.9 * em}px system-ui, sans-serif`;
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  return { pen, width, height, em };
}

/**
 * Writes a text, and moves it inwards if the canvas would cut it off.
 * @param {CanvasRenderingContext2D} pen
 * @param {string} text
 * @param {number} x
 * @param {number} y
 * @param {CanvasTextAlign} align
 */
export function label(pen, text, x, y, align = "left", colour = INK) {
  const [{ width }, room] = [pen.measureText(text), pen.canvas.width / devicePixelRatio];
  const left = x - width * (align === "right" ? 1 : align === "center" ? 0.5 : 0);
  pen.fillStyle = colour;
  pen.fillText(text, Math.max(Math.min(left, room - width), 0), y, room);
}

/** Round values in a range, with their labels. @param {Range} range @param {number} most */
function ticks([low, high], most) {
  const least = (high - low) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count < 50 ? count : 0 }, (_, i) => {
    const value = (first + i) * step;
    return { value, text: short(value, 12) };
  });
}

/** @param {CanvasRenderingContext2D} pen @param {{ text: string }[]} marks */
const widest = (pen, marks) => Math.max(0, ...marks.map(({ text }) => pen.measureText(text).width));

/** @param {Range} range @param {number} height */
const upTicks = (range, height) => ticks(range, Math.max(height / (1.7 * em), 3));

/** The room for the numbers left of an axis. @param {CanvasRenderingContext2D} pen @param {Range} range @param {number} height */
export const margin = (pen, range, height) =>
  Math.max(3.4 * em, em * Math.ceil(widest(pen, upTicks(range, height)) / em + 0.5));

/**
 * A scale that holds the values and moves seldom. It never spreads round-off over the picture.
 * @param {Range | undefined} old
 * @param {number} low
 * @param {number} high
 * @returns {Range}
 */
export function steadyRange(old, low, high) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const span = Math.max(high - low, 0.02 * size) || 1;
  const slack = 1e-3 * span;
  if (old && low >= old[0] - slack && high <= old[1] + slack && old[1] - old[0] < 1.6 * span) {
    return old;
  }
  const spare = (1.1 * span - (high - low)) / 2;
  return [low > -slack ? Math.max(low - spare, 0) : low - spare, high + spare];
}

export class Chart {
  /**
   * @param {CanvasRenderingContext2D} pen
   * @param {Box} box
   * @param {Range} across
   * @param {Range} up
   */
  constructor(pen, box, across, up) {
    this.pen = pen;
    this.box = box;
    this.across = across;
    this.up = up;
  }

  /**
   * One that fills a canvas, below a line for its legend.
   * @param {HTMLCanvasElement} canvas
   * @param {Range} across
   * @param {Range} up
   */
  static filling(canvas, across, up) {
    const { pen, width, height } = blank(canvas);
    const left = margin(pen, up, height - 2.9 * em);
    const box = { left, top: 1.4 * em, width: width - left - 1.6 * em, height: height - 2.9 * em };
    return new Chart(pen, box, across, up);
  }

  /** @param {number} value */
  x(value) {
    const [low, high] = this.across;
    return this.box.left + ((value - low) / (high - low)) * this.box.width;
  }

  /** @param {number} value */
  y(value) {
    const [low, high] = this.up;
    return this.box.top + ((high - value) / (high - low)) * this.box.height;
  }

  /** @param {string} acrossName */
  axes(acrossName, upName = "") {
    const { pen, box } = this;
    const [right, bottom] = [box.left + box.width, box.top + box.height];
    pen.strokeStyle = GREY;
    pen.lineWidth = 1;
    pen.strokeRect(box.left, box.top, box.width, box.height);
    this.ticksBelow();
    for (const { value, text } of upTicks(this.up, box.height)) {
      pen.fillStyle = GREY;
      pen.fillRect(box.left - 3, this.y(value) - 0.5, 3, 1);
      label(pen, text, box.left - 0.4 * em, this.y(value), "right");
    }
    label(pen, acrossName, right + 0.35 * em, bottom - 0.4 * em);
    label(pen, upName, box.left - 0.4 * em, box.top - 0.85 * em, "right");
  }

  ticksBelow() {
    const { pen, box, across } = this;
    const pitch = widest(pen, ticks(across, box.width / (3.5 * em))) + em;
    for (const { value, text } of ticks(across, box.width / Math.max(pitch, 3.5 * em))) {
      pen.fillStyle = GREY;
      pen.fillRect(this.x(value) - 0.5, box.top + box.height, 1, 3);
      label(pen, text, this.x(value), box.top + box.height + 0.85 * em, "center");
    }
  }

  /** @param {[string, string][]} entries Texts and their colours. */
  legend(entries) {
    const { pen, box } = this;
    const widths = entries.map(([text]) => pen.measureText(text).width + 0.9 * em);
    const squeeze = Math.min((box.width + 2 * em) / widths.reduce((a, b) => a + b, 0), 1);
    let x = box.left;
    for (const [i, [text, colour]] of entries.entries()) {
      pen.fillStyle = colour;
      pen.fillText(text, x, box.top - 0.7 * em, squeeze * (widths[i] - 0.9 * em));
      x += squeeze * widths[i];
    }
  }

  /** Draws within the axes only. @param {() => void} draw */
  clipped(draw) {
    const { pen, box } = this;
    pen.save();
    pen.beginPath();
    pen.rect(box.left, box.top, box.width, box.height);
    pen.clip();
    draw();
    pen.restore();
  }

  /**
   * With gaps where a point is not finite.
   * @param {Point[]} points
   * @param {string} colour
   * @param {number[]} dashes
   */
  line(points, colour, width = 0.16 * em, dashes = []) {
    const { pen } = this;
    this.clipped(() => {
      pen.beginPath();
      let isDown = false;
      for (const [x, y] of points) {
        const isKnown = Number.isFinite(x) && Number.isFinite(y);
        if (isKnown) pen[isDown ? "lineTo" : "moveTo"](this.x(x), this.y(y));
        isDown = isKnown;
      }
      pen.strokeStyle = colour;
      pen.lineWidth = width;
      pen.setLineDash(dashes);
      pen.stroke();
    });
  }

  zeroLine() {
    this.line(
      this.across.map((x) => [x, 0]),
      GREY,
      1,
    );
  }
}
