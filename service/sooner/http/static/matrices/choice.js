// What jobs and searches share: the choice of a stored matrix, an upload or an example, and pasted vectors.

import { showFailure } from "../common/connection.js";
import { $, element, offerChoices } from "../common/dom.js";
import { fileBody, onFileChosen } from "../common/files.js";
import { call } from "../common/server.js";
import { sleep } from "../common/timing.js";

const LONGEST_NAME = 128;
const POLL_MS = 2000;

export const randomNumber = () => Math.random() * 2 - 1;

// All views show the same list and the same choice. Only the user and an upload ever change that.
const views = [];
let stored = [];
let chosenName = null;
let lastTurn = Promise.resolve();
let upload = null;

export const storedMatrix = (name) => stored.find((matrix) => matrix.name === name);

/**
 * A view has a `form` with a `select` and a file input, a `note` and a place for a `problem`, and `onChange`, which is
 * called with each new list. Its `example` is `{name, shape, values, query}`, and is stored on first use.
 */
export function offerMatrices(view) {
  views.push(view);
  view.select.addEventListener("change", () => chooseMatrix(view.select.value));
  onFileChosen(view.form.elements.file, (file) => uploadMatrix(file, view));
}

/** Keeps the list current, since matrices also come and go elsewhere. */
export async function watchMatrices(visit) {
  while (!visit.aborted) {
    if (!document.hidden) await inTurn(refresh).catch(() => {}); // the banner has the cause
    await sleep(POLL_MS);
  }
}

async function refresh() {
  stored = (await call("v1/matrices")).matrices;
  chooseMatrix(chosenName);
  for (const view of views) view.onChange?.();
}

export function chooseMatrix(name) {
  chosenName = name;
  const option = (value, text) => element("option", { value }, text);
  for (const { select, example: own } of views) {
    const options = stored.map((matrix) => option(matrix.name, `${matrix.name}, ${matrix.shape.join(" × ")}`));
    for (const { example } of views) {
      const isOffered = (example === own || example.name === name) && !storedMatrix(example.name);
      if (isOffered) options.push(option(example.name, `a random example, ${example.shape.join(" × ")}`));
    }
    const shown = name ?? (select.value || null);
    if (shown && !options.some(({ value }) => value === shown)) options.push(option(shown, `${shown} (deleted)`));
    offerChoices(select, options, shown);
  }
}

/** Resolves to the matrix that `select` shows. An upload that is under way is the choice, and may fail it. */
export async function chosenMatrix(select) {
  await upload;
  return inTurn(async () => {
    await refresh();
    const name = select.value;
    const { example } = views.find((view) => view.example.name === name) ?? {};
    chooseMatrix(name);
    if (storedMatrix(name)) return storedMatrix(name);
    if (example) return store(name, npyOf(example), example.query);
    throw new Error(`The matrix “${name}” is no longer on the server. Choose another, or upload it again.`);
  });
}

async function uploadMatrix(file, { form, note, problem }) {
  const own = (upload = inTurn(() => storeUnderOwnName(file, note)));
  problem.textContent = "";
  form.setAttribute("aria-busy", true);
  try {
    await own;
  } catch (error) {
    const message = `“${file.name}” was not stored: ${error.message}`;
    showFailure(form.closest("[hidden]") ? $("#page-problem") : problem, { message, code: error.code });
  }
  if (upload === own) upload = null;
  form.setAttribute("aria-busy", false);
}

async function storeUnderOwnName(file, note) {
  const name = nameFor(file);
  await refresh();
  if (storedMatrix(name) && !confirm(`Replace the stored matrix “${name}”?`)) return;
  note.textContent = `Storing “${file.name}”…`;
  await store(name, file).finally(() => (note.textContent = ""));
  note.textContent = `“${file.name}” is stored as ${name}.`;
  chooseMatrix(name);
}

async function store(name, file, query = "") {
  const matrix = await call(`v1/matrices/${name}${query}`, { method: "PUT", ...fileBody(file) });
  await refresh();
  return matrix;
}

function inTurn(action) {
  const outcome = lastTurn.then(action);
  lastTurn = outcome.catch(() => {});
  return outcome;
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
