// The WebSocket, and the latest message on each topic.

/** @import { Answer, Frame, Topics } from "./protocol" */

export const WALL = 65534;
export const OUTSIDE = 65535;
const TOO_LARGE = 1009;
const STOPPED = "That was not done, because the explorer has stopped. Start it again.";

/** @type {Partial<Topics>} */
export const latest = {};
const events = new EventTarget();
const socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
/** @type {Map<number, (answer: Answer) => void>} */
const waiting = new Map();
// Ids tell the messages of one visit from those of the visit before.
let lastId = Math.floor(Math.random() * 2 ** 20) * 2 ** 24;
let undrawn = 0;

/**
 * @template {keyof Topics} K
 * @param {K} topic
 * @param {(message: Topics[K]) => void} listener
 */
export function on(topic, listener) {
  events.addEventListener(topic, () => listener(/** @type {Topics[K]} */ (latest[topic])));
}

/**
 * A message that the server has joined with a later one gets the answer to that.
 * @param {string} type
 * @returns {Promise<Answer>}
 */
export function send(type, content = {}) {
  const id = ++lastId;
  if (socket.readyState !== WebSocket.OPEN) {
    const answer = { id, to: type, refusal: STOPPED };
    if (latest.closed) announce("answer", answer);
    return Promise.resolve(answer);
  }
  socket.send(JSON.stringify({ type, id, ...content }));
  return new Promise((resolve) => waiting.set(id, resolve));
}

export const sentLast = () => lastId;
export const isWaiting = () => waiting.size > 0;

/** The value that a level stands for. @param {Frame} frame @param {number} species */
export function decoder(frame, species) {
  const low = frame.low[species];
  const step = frame.high[species] / (WALL - 1) - low / (WALL - 1);
  return (/** @type {number} */ level) => (level < WALL ? low + step * level : Number.NaN);
}

/**
 * @template {keyof Topics} K
 * @param {K} topic
 * @param {Topics[K]} message
 */
function announce(topic, message) {
  latest[topic] = message;
  events.dispatchEvent(new Event(topic));
}

/** Reads frames that follow one another. @param {ArrayBuffer} data */
export function readFrames(data) {
  const frames = [];
  for (let at = 0; at < data.byteLength; ) {
    const length = new DataView(data).getUint32(at, true);
    /** @type {Frame} */
    const frame = JSON.parse(new TextDecoder().decode(new Uint8Array(data, at + 4, length)));
    const [count, start] = [frame.cells[0] * (frame.cells[1] ?? 1), at + 4 + length];
    frame.levels = frame.low.map((_, i) => new Uint16Array(data, start + 2 * count * i, count));
    at = start + 2 * count * frame.low.length;
    frames.push(frame);
  }
  return frames;
}

/** A topic's latest message, if it is about the run on show. @template {"frame" | "scales" | "trace" | "theory"} K @param {K} topic */
export const present = (topic) =>
  latest[topic]?.generation === latest.model?.generation ? latest[topic] : undefined;

/** Only the newest frame is drawn, and the server sends no more until it hears of that. @param {ArrayBuffer} data */
function receiveFrame(data) {
  newest = data;
  if (undrawn++) return;
  requestAnimationFrame(() => {
    for (; undrawn; undrawn--) {
      if (socket.readyState === WebSocket.OPEN) socket.send('{"type":"drawn"}');
    }
    announce("frame", readFrames(newest)[0]);
  });
}
let newest = new ArrayBuffer(0);

socket.binaryType = "arraybuffer";
socket.addEventListener("message", ({ data }) => {
  if (typeof data !== "string") return receiveFrame(data);
  const message = JSON.parse(data);
  if (message.type === "answer") {
    for (const [id, resolve] of waiting) {
      if (message.id !== null && id > message.id) break;
      waiting.delete(id);
      resolve(message);
    }
  }
  announce(message.type, message);
});
socket.addEventListener("close", ({ code }) => {
  for (const [id, resolve] of waiting) resolve({ id, to: null, refusal: STOPPED });
  waiting.clear();
  const reason =
    code === TOO_LARGE
      ? "That message was far too large. Reload the page to go on."
      : "The explorer has stopped. If it is still running, reload the page.";
  announce("closed", { reason });
});
