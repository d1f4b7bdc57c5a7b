// The recent frames of a 1D or well-mixed model, for the pictures against time.

/** @import { Frame, Range } from "./protocol" */

import { readFrames } from "./connection.js";

const MOST_FRAMES = 1000;
const ROWS = 200;

export class History {
  /** @type {Frame[]} */
  frames = [];

  /** @param {Frame} frame */
  add(frame) {
    const last = this.frames.at(-1);
    if (last?.generation !== frame.generation) this.frames = [];
    else if (last.time === frame.time) this.frames.pop();
    if (this.frames.push(frame) > MOST_FRAMES) this.frames.shift();
  }

  /** Fetches what this page has not seen, as after a reload or an undo. @param {Frame} frame */
  async recall({ generation, time, low }) {
    const past = readFrames(await (await fetch("past")).arrayBuffer());
    if (this.frames[0].generation !== generation || past[0]?.low.length !== low.length) return;
    const seen = this.frames.filter((frame) => frame.time >= time);
    this.frames = [...past.filter((frame) => frame.time < time), ...seen].slice(-MOST_FRAMES);
    for (const frame of this.frames) frame.generation = generation;
  }

  /** Each species' least and greatest values. */
  extremes() {
    return [
      this.frames[0].low.map((_, i) => Math.min(...this.frames.map(({ low }) => low[i]))),
      this.frames[0].low.map((_, i) => Math.max(...this.frames.map(({ high }) => high[i]))),
    ];
  }

  /** @returns {Range} */
  span() {
    return [this.frames[0].time, this.frames[this.frames.length - 1].time];
  }

  /** The nearest frames to evenly spaced times, since frames themselves come unevenly. */
  rows() {
    const [frames, [first, last]] = [this.frames, this.span()];
    let index = 0;
    return Array.from({ length: ROWS }, (_, row) => {
      const time = first + ((row + 0.5) / ROWS) * (last - first);
      while (index + 1 < frames.length && frames[index].time + frames[index + 1].time < 2 * time)
        index++;
      return frames[index];
    });
  }
}
