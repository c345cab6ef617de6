// Rows that are pasted or uploaded. The server reads them, and says what is wrong with them.

import { $ } from "./dom.js";
import { fileBody } from "./server.js";

const form = $("#rows-form");
const { text, file, drop, example } = form.elements;
let inputs = [];

export function describeInputs(model) {
  inputs = model.inputs;
  const shape = (spec) => (spec.shape ? `(${spec.shape.map((size) => size ?? "any").join(", ")})` : "any shape");
  $("#takes").textContent = `Takes ${inputs.map((spec) => `${spec.name}: ${spec.dtype} ${shape(spec)}`).join("; ")}.`;
}

/** `listener` gets a request's body and headers, and the options that go with them. */
export function onRows(listener) {
  const send = (request) => {
    const isJson = request.headers["content-type"] === "application/json";
    listener({ ...request, options: drop.value.trim() && !isJson ? { drop: drop.value.trim() } : {} });
  };
  form.addEventListener("submit", (submit) => {
    submit.preventDefault();
    send(file.files.length ? fileBody(file.files[0]) : pasted(text.value.trim()));
  });
  file.addEventListener("change", () => {
    if (!file.files.length) return;
    text.value = "";
    form.requestSubmit();
  });
  text.addEventListener("input", () => (file.value = ""));
  example.addEventListener("click", () => {
    const rows = inputs.map((spec) => [spec.name, random(spec.dtype, spec.shape ?? [1])]);
    text.value = JSON.stringify(rows.length === 1 ? rows[0][1] : Object.fromEntries(rows));
    file.value = "";
    form.requestSubmit();
  });
}

/** JSON is wrapped as text: parsing it here would round large integers. */
function pasted(rows) {
  const as = (type, body) => ({ body, headers: { "content-type": type } });
  if (!/^[[{]/.test(rows)) return as("text/csv", rows);
  if (/^[^\n]*[\]}]\s*\n\s*[[{]/.test(rows)) return as("application/jsonl", rows);
  return as("application/json", /^\{[^]*"inputs"\s*:/.test(rows) ? rows : `{"inputs": ${rows}}`);
}

function random(dtype, [size, ...inner]) {
  if (size !== undefined) return Array.from({ length: Number.isInteger(size) ? size : 1 }, () => random(dtype, inner));
  if (dtype.includes("float")) return Number(Math.random().toFixed(2));
  if (dtype.includes("int")) return Math.round(Math.random());
  return dtype === "bool" ? Math.random() < 0.5 : "text";
}
