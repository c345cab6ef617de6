// The choice of matrix: those on the server, an upload, or a random one to try jobs on.

import { $, element } from "./dom.js";
import { call, fileBody } from "./server.js";

const EXAMPLE = { name: "example", shape: [2048, 1024] };
const choice = $("#job-form").elements.matrix;
let stored = [];

export const randomNumber = () => Math.random() * 2 - 1;

export async function listMatrices(wanted = choice.value) {
  stored = (await call("v1/matrices")).matrices;
  const offered = stored.some(({ name }) => name === EXAMPLE.name) ? stored : [...stored, EXAMPLE];
  const option = (matrix) => {
    const text = `${matrix === EXAMPLE ? "a random example" : matrix.name}, ${matrix.shape.join(" × ")}`;
    return element("option", { value: matrix.name }, text);
  };
  choice.replaceChildren(...offered.map(option));
  if (offered.some(({ name }) => name === wanted)) choice.value = wanted;
}

/** The example is stored when it is first used. */
export async function chosenMatrix() {
  await listMatrices();
  return stored.find(({ name }) => name === choice.value) ?? store(EXAMPLE.name, fileBody(randomNpy(EXAMPLE.shape)));
}

export async function uploadMatrix(file) {
  const name =
    file.name
      .replace(/\.[^.]*$/, "")
      .replace(/^[.-]|[^\w.-]/g, "_")
      .slice(0, 128) || "matrix";
  await listMatrices();
  if (stored.some((matrix) => matrix.name === name) && !confirm(`Replace the stored matrix “${name}”?`)) return;
  await store(name, fileBody(file));
}

async function store(name, request) {
  const matrix = await call(`v1/matrices/${name}`, { method: "PUT", ...request });
  await listMatrices(name);
  return matrix;
}

function randomNpy([rows, columns]) {
  const header = `{'descr': '<f4', 'fortran_order': False, 'shape': (${rows}, ${columns})}`.padEnd(117) + "\n";
  const values = new Float32Array(rows * columns).map(randomNumber);
  return new File([Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, header.length, 0), header, values], "example.npy");
}
