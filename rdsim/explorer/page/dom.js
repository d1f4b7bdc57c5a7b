// Elements are made one by one and filled through textContent, so a user's text stays text.

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} kind
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`The page has no ${kind.name} #${id}.`);
  return element;
}

/** @param {string} id */
export const element = (id) => find(id, HTMLElement);

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | number | boolean>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function make(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  Object.assign(made, properties);
  made.append(...children);
  return made;
}

/** @param {string} id @param {string} text */
export function write(id, text) {
  const target = element(id);
  if (target.textContent !== text) target.textContent = text;
}

/**
 * Keeps the choice if it is still on offer.
 * @param {HTMLSelectElement} select
 * @param {[string, string][]} options Values and their labels.
 */
export function offer(select, options) {
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, label]) => make("option", { value }, label)));
  if (options.some(([value]) => value === chosen)) select.value = chosen;
}

/** The one way in which the page prints a number. @param {number} value */
export function short(value, digits = 3) {
  const rounded = Number(value.toPrecision(digits));
  const isPlain = rounded === 0 || (Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6);
  return (isPlain ? String(rounded) : rounded.toExponential())
    .replace("e+", "e")
    .replace(/^-/, "−");
}

/** The significant digits that show a value to a thousandth of a span. @param {number} value @param {number} span */
export const digitsFor = (value, span) =>
  Math.min(4 + Math.max(Math.floor(Math.log10(Math.abs(value) / span)) || 0, 0), 15);

/** Puts a number into a box, which is widened to hold it. @param {HTMLInputElement} box @param {number} value */
export function fill(box, value) {
  box.value = box.dataset.applied = short(value, 7).replace("−", "-");
  box.style.width = `calc(${Math.max(box.value.length, 6)}ch + 1.4rem)`;
}

/** @param {string} text */
export function notify(text, isBad = false) {
  write("notice-text", text);
  element("notice").hidden = !text;
  element("notice").classList.toggle("bad", isBad);
}

/** Scrolls a text so that the selection is in its middle. @param {HTMLTextAreaElement} area */
function revealSelection(area) {
  const twin = make("textarea", { className: area.className, rows: 1 });
  twin.value = area.value.slice(0, area.selectionStart);
  area.after(twin);
  area.scrollTop = twin.scrollHeight - area.clientHeight / 2;
  twin.remove();
}

/**
 * Shows a refusal below a control, or takes it away. The parser's pointer becomes a mark.
 * @param {HTMLInputElement | HTMLTextAreaElement} control
 * @param {string | undefined} refusal
 */
export function markMistake(control, refusal) {
  if (control.nextElementSibling?.matches(".mistake")) control.nextElementSibling.remove();
  control.setAttribute("aria-invalid", String(Boolean(refusal)));
  if (!refusal) return;
  const note = make("div", { className: "mistake", role: "alert" }, refusal);
  const lines = control.value.split("\n");
  const line = Number(/^scenario, line (\d+)/.exec(refusal)?.[1] ?? 0);
  const first = lines.slice(0, Math.max(line - 1, 0)).join("").length + Math.max(line - 1, 0);
  let selection = line ? [first, first + (lines[line - 1]?.length ?? 0)] : null;
  const pointed = /^(.*)\n {4}(.*)\n {4}( *)\^$/s.exec(refusal);
  if (pointed) {
    const [, cause, excerpt, { length: column }] = pointed;
    const word = /^\w+|^./u.exec(excerpt.slice(column))?.[0] ?? " ";
    const after = excerpt.slice(column + word.length);
    note.replaceChildren(`${cause}\n${excerpt.slice(0, column)}`, make("mark", {}, word), after);
    const start = lines.join(" ").indexOf(excerpt, first) + column;
    if (start >= column) selection = [start, start + word.length];
  }
  if (control.type !== "number") {
    control.focus();
    if (selection) control.setSelectionRange(selection[0], selection[1]);
    if (selection && control instanceof HTMLTextAreaElement) revealSelection(control);
  }
  control.after(note);
  note.scrollIntoView({ block: "nearest" });
}
