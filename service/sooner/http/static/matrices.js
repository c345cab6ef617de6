// What jobs and searches share: the choice of a stored matrix, an upload or an example, and a form that waits.

import { element } from "./dom.js";
import { call, fileBody } from "./server.js";

export const randomNumber = () => Math.random() * 2 - 1;

/** `example` is `{name, shape, values, query}`: `values()` makes a Float32Array, which is stored on first use. */
export function matrixChoice(select, example) {
  let stored = [];

  async function list(wanted = select.value) {
    stored = (await call("v1/matrices")).matrices;
    const offered = stored.some(({ name }) => name === example.name) ? stored : [...stored, example];
    const option = (matrix) => {
      const text = `${matrix === example ? "a random example" : matrix.name}, ${matrix.shape.join(" × ")}`;
      return element("option", { value: matrix.name }, text);
    };
    select.replaceChildren(...offered.map(option));
    if (offered.some(({ name }) => name === wanted)) select.value = wanted;
  }

  async function store(name, file, query = "") {
    const matrix = await call(`v1/matrices/${name}${query}`, { method: "PUT", ...fileBody(file) });
    await list(name);
    return matrix;
  }

  async function chosen() {
    await list();
    return stored.find(({ name }) => name === select.value) ?? store(example.name, npyOf(example), example.query);
  }

  async function upload(file) {
    const name =
      file.name
        .replace(/\.[^.]*$/, "")
        .replace(/^[.-]|[^\w.-]/g, "_")
        .slice(0, 128) || "matrix";
    await list();
    if (stored.some((matrix) => matrix.name === name) && !confirm(`Replace the stored matrix “${name}”?`)) return;
    await store(name, file);
  }

  return { list, chosen, upload };
}

function npyOf({ shape: [rows, columns], values }) {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${rows}, ${columns})}`.padEnd(117) + "\n";
  const parts = [Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, header.length, 0), header, values()];
  return new File(parts, "example.npy");
}

/** The numbers in a text. What is no number is kept as it is, for the server to refuse. */
export function vectorIn(text) {
  const words = text.split(/[\s,;[\]]+/).filter(Boolean);
  return words.map((word) => (Number.isFinite(Number(word)) ? Number(word) : word));
}

/** Runs one action of a form at a time, and shows its error in the form. */
export async function whileBusy(form, action) {
  if (form.getAttribute("aria-busy") === "true") return;
  const problem = form.querySelector(".problem");
  form.setAttribute("aria-busy", true);
  problem.textContent = "";
  try {
    await action();
  } catch (error) {
    if (error.name !== "AbortError") problem.textContent = error.message;
  }
  form.setAttribute("aria-busy", false);
}
