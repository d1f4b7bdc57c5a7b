// A picture or a recording of the field. The browser saves them, as downloads.

import { latest } from "./connection.js";
import { element, make, notify } from "./dom.js";
import { canvas, cursor, draw } from "./field.js";

const FORMATS = ["video/webm;codecs=vp8", "video/webm", "video/mp4"];
const BITS_PER_SECOND = 6e6;
const LONGEST = 5 * 60 * 1000; // milliseconds, since a recording is held in memory

/** @type {MediaRecorder | null} */
let recorder = null;

/** @param {Blob} content @param {string} suffix */
function download(content, suffix) {
  const href = URL.createObjectURL(content);
  make("a", { href, download: `${latest.model?.name}.${suffix}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {MediaRecorder | null} active */
function setRecorder(active) {
  recorder = active;
  element("record").textContent = active ? "Stop recording" : "Record";
  element("record").ariaPressed = String(Boolean(active));
}

element("picture").addEventListener("click", () => {
  cursor.at = null;
  draw();
  canvas.toBlob((picture) => picture && download(picture, "png"));
});

element("record").addEventListener("click", () => {
  if (recorder) return recorder.stop();
  const mimeType = FORMATS.find((format) => globalThis.MediaRecorder?.isTypeSupported(format));
  if (!mimeType)
    return notify("This browser cannot record. Use 'rdsim run' for an animation.", true);
  // A film has one size, whatever becomes of the window.
  const film = make("canvas", { width: canvas.width, height: canvas.height });
  const pen = /** @type {CanvasRenderingContext2D} */ (film.getContext("2d"));
  const copy = () => {
    const scale = Math.min(film.width / canvas.width, film.height / canvas.height);
    Object.assign(pen, { fillStyle: "#fff" }).fillRect(0, 0, film.width, film.height);
    pen.drawImage(canvas, 0, 0, scale * canvas.width, scale * canvas.height);
  };
  canvas.addEventListener("drawn", copy);
  const stream = film.captureStream(30);
  const started = new MediaRecorder(stream, { mimeType, videoBitsPerSecond: BITS_PER_SECOND });
  const timer = setTimeout(() => started.stop(), LONGEST);
  started.addEventListener("dataavailable", ({ data }) => {
    clearTimeout(timer);
    canvas.removeEventListener("drawn", copy);
    for (const track of stream.getTracks()) track.stop();
    setRecorder(null);
    download(data, mimeType.includes("mp4") ? "mp4" : "webm");
  });
  started.start();
  setRecorder(started);
  draw();
});
