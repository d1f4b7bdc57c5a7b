// The menu of models: a new one, or a built-in.

import { send } from "./connection.js";
import { element, find, make, markMistake } from "./dom.js";

const dialog = find("gallery", HTMLDialogElement);

/** @param {{ name: string, description: string }} builtin */
function card({ name, description }) {
  const picture = make("img", { src: `${encodeURIComponent(name)}.png`, alt: "" });
  const words = [make("b", {}, name), make("span", { className: "quiet" }, description)];
  const button = make("button", { type: "button", name }, picture, ...words);
  button.addEventListener("click", () => {
    dialog.close();
    send("builtin", { name });
  });
  return button;
}

element("new-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [name, names] = ["new-name", "new-names"].map((id) => find(id, HTMLInputElement));
  const space = find("new-space", HTMLSelectElement).value;
  const { refusal } = await send("new", { name: name.value, species: names.value, space });
  const culprit = refusal?.startsWith("name") ? name : names;
  for (const box of [name, names]) markMistake(box, box === culprit ? refusal : undefined);
  if (refusal) return;
  dialog.close();
  find("editor", HTMLDetailsElement).open = true;
  document.querySelector("textarea[name$='.reaction']")?.closest("label")?.focus();
});
element("models").addEventListener("click", async () => {
  dialog.showModal();
  if (element("builtins").hasChildNodes()) return;
  const builtins = await (await fetch("builtins.json")).json();
  element("builtins").replaceChildren(...builtins.map(card));
});
