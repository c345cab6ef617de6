// Choosing, sending and saving files. The page never parses one: the server's reader does.

import { element, span } from "./dom.js";

const MEDIA_TYPES = {
  csv: "text/csv",
  tsv: "text/tab-separated-values",
  txt: "text/plain",
  json: "application/json",
  jsonl: "application/jsonl",
  npy: "application/x-npy",
  npz: "application/x-npz",
  parquet: "application/vnd.apache.parquet",
};
const PLAIN_NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** By the file's name, since browsers know few of these types and call a CSV file a spreadsheet. */
export function fileBody(file) {
  const known = MEDIA_TYPES[file.name.split(".").pop().toLowerCase()];
  return { body: file, headers: { "content-type": known ?? (file.type || "application/octet-stream") } };
}

/** A browser refuses to read a file that has changed since it was chosen. */
export async function checkUnchanged(file) {
  try {
    await file.slice(0, 1).arrayBuffer();
  } catch {
    throw new Error(`“${file.name}” has been changed or moved since you chose it. Choose it again.`);
  }
}

/** The input is emptied at once, since a browser does not report that the same file has been chosen again. */
export function onFileChosen(input, listener) {
  input.addEventListener("change", () => {
    const [file] = input.files;
    input.value = "";
    if (file) listener(file);
  });
}

/** A file input that keeps its file, and shows its name with a button to remove it. */
export class FileField {
  file = null;
  #chip = element("div.chip", { hidden: true });
  #remove;

  /** `listener` is called when the user chooses or removes a file. */
  constructor(input, listener) {
    input.closest("label").after(this.#chip);
    this.#remove = () => {
      this.use(null);
      input.focus();
      listener();
    };
    onFileChosen(input, (file) => {
      this.use(file);
      listener();
    });
  }

  use(file) {
    this.file = file ?? null;
    this.#chip.hidden = !file;
    if (!file) return;
    const removing = { type: "button", "aria-label": `Remove ${file.name}`, onclick: this.#remove };
    this.#chip.replaceChildren(span("name", `Using ${file.name}`), element("button", removing, "×"));
  }
}

function csvCell(value) {
  if (value === null || value === undefined) return "";
  if (typeof value === "object") return quoted(JSON.stringify(value));
  if (typeof value !== "string") return String(value);
  // A spreadsheet would run a text that starts like a formula.
  return quoted(PLAIN_NUMBER.test(value) ? value : value.replace(/^[=+\-@\t\r]/, "'$&"));
}

const quoted = (text) => `"${text.replaceAll('"', '""')}"`;

/** `lines` are lists of cells; the first is the header. */
export function downloadCsv(name, lines) {
  const texts = lines.map((cells) => `${cells.map(csvCell).join(",")}\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", ...texts], { type: "text/csv" }));
  element("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
