// What jobs and searches share: the choice of a stored matrix, an upload or an example, and pasted vectors.

import { element } from "../common/dom.js";
import { fileBody } from "../common/files.js";
import { call } from "../common/server.js";

const LONGEST_NAME = 128;

export const randomNumber = () => Math.random() * 2 - 1;

/** A `select` of the stored matrices. Only the user and an upload ever change what is chosen in it. */
export class MatrixChoice {
  #select;
  #note;
  #example;
  #stored = [];
  #lastTurn = Promise.resolve();
  #upload = null;

  /** `example` is `{name, shape, values, query}`: `values()` makes a Float32Array, which is stored on first use. */
  constructor(select, note, example) {
    this.#select = select;
    this.#note = note;
    this.#example = example;
  }

  async refresh() {
    this.#stored = (await call("v1/matrices")).matrices;
    this.choose(this.#select.value);
  }

  choose(name) {
    const option = (value, text) => element("option", { value }, text);
    const options = this.#stored.map((matrix) => option(matrix.name, `${matrix.name}, ${matrix.shape.join(" × ")}`));
    const example = this.#example;
    if (!this.#find(example.name)) options.push(option(example.name, `a random example, ${example.shape.join(" × ")}`));
    if (name && !options.some(({ value }) => value === name)) options.push(option(name, `${name} (deleted)`));
    this.#select.replaceChildren(...options);
    if (name) this.#select.value = name;
  }

  /** Resolves to the chosen matrix. An upload that is under way is the choice, so its failure is this one's too. */
  async chosen() {
    await this.#upload;
    return this.#inTurn(async () => {
      if (!this.#select.value) await this.refresh();
      const name = this.#select.value;
      const isNewExample = name === this.#example.name && !this.#find(name);
      await this.refresh();
      if (this.#find(name)) return this.#find(name);
      if (isNewExample) return this.#store(name, npyOf(this.#example), this.#example.query);
      throw new Error(`The matrix “${name}” is no longer on the server. Choose another, or upload it again.`);
    });
  }

  async upload(file) {
    const upload = this.#inTurn(() => this.#storeUnderOwnName(file));
    this.#upload = upload;
    try {
      await upload;
    } finally {
      if (this.#upload === upload) this.#upload = null;
    }
  }

  async #storeUnderOwnName(file) {
    const name = nameFor(file);
    await this.refresh();
    if (this.#find(name) && !confirm(`Replace the stored matrix “${name}”?`)) return;
    this.#note.textContent = `Storing “${file.name}”…`;
    await this.#store(name, file).finally(() => (this.#note.textContent = ""));
    this.#note.textContent = `“${file.name}” is stored as ${name}.`;
    this.choose(name);
  }

  #find(name) {
    return this.#stored.find((matrix) => matrix.name === name);
  }

  async #store(name, file, query = "") {
    const matrix = await call(`v1/matrices/${name}${query}`, { method: "PUT", ...fileBody(file) });
    await this.refresh();
    return matrix;
  }

  #inTurn(action) {
    const outcome = this.#lastTurn.then(action);
    this.#lastTurn = outcome.catch(() => {});
    return outcome;
  }
}

/** A matrix's name holds only ASCII. Where the file's has more, a hash of it keeps different files apart. */
function nameFor(file) {
  const stem = file.name.replace(/\.[^.]*$/, "").normalize();
  const name = stem.replace(/^[.-]|[^\w.-]/g, "_");
  if (/^[ -~]+$/.test(stem) && name.length <= LONGEST_NAME) return name;
  const suffix = `-${hashOf(stem)}`;
  const readable = name.replace(/_+/g, "_").replace(/^[_.-]+|_$/g, "") || "matrix";
  return readable.slice(0, LONGEST_NAME - suffix.length) + suffix;
}

/** FNV-1a. The browser's own digests need HTTPS. */
function hashOf(text) {
  const hash = new TextEncoder().encode(text).reduce((sum, byte) => Math.imul(sum ^ byte, 0x01000193), 0x811c9dc5);
  return (hash >>> 0).toString(16).padStart(8, "0");
}

function npyOf({ shape: [rows, columns], values }) {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${rows}, ${columns})}`.padEnd(117) + "\n";
  const parts = [Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, header.length, 0), header, values()];
  return new File(parts, "example.npy");
}

/** Resolves to the numbers in a pasted text, as the server reads them; to null if it is blank. */
export async function vectorIn(text, signal) {
  return text.trim() ? call("page/vector", { method: "POST", body: text, signal }) : null;
}
