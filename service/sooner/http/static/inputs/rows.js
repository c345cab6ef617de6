// Rows that are pasted or uploaded. The server reads them, and says what is wrong with them.

import { $ } from "../common/dom.js";
import { Drafts } from "../common/drafts.js";
import { FileField, fileBody } from "../common/files.js";
import { call } from "../common/server.js";

const form = $("#rows-form");
const { text, drop, example } = form.elements;
const upload = new FileField(form.elements.file, () => {
  type("");
  form.requestSubmit();
});
const drafts = new Drafts(form, upload);
let inputs = [];

function type(rows) {
  text.value = rows;
  drafts.keep(text);
}

/** Each model keeps its own rows. */
export function offerRows(model) {
  inputs = model.inputs;
  drafts.switchTo(model.name);
  const shape = (spec) => (spec.shape ? `(${spec.shape.map((size) => size ?? "any").join(", ")})` : "any shape");
  $("#takes").textContent = `Takes ${inputs.map((spec) => `${spec.name}: ${spec.dtype} ${shape(spec)}`).join("; ")}.`;
}

/** The source for what the form holds now; null if it is empty. */
export function rowSource() {
  const typed = text.value.trim();
  const request = upload.file ? fileBody(upload.file) : typed && pasted(typed);
  return request ? sourceOf(request, drop.value.trim()) : null;
}

export function onRows(take) {
  form.addEventListener("submit", (submit) => {
    submit.preventDefault();
    take(rowSource());
  });
  text.addEventListener("input", () => upload.use(null));
  example.addEventListener("click", () => {
    const rows = inputs.map((spec) => [spec.name, random(spec.dtype, spec.shape ?? [1])]);
    type(JSON.stringify(rows.length === 1 ? rows[0][1] : Object.fromEntries(rows)));
    drop.value = "";
    drafts.keep(drop);
    upload.use(null);
    form.requestSubmit();
  });
}

/** The columns that the model does not read are shown beside its answers. */
function sourceOf(request, dropped) {
  const query = dropped ? { drop: dropped } : {};
  return async (model, signal) => {
    const path = `page/models/${encodeURIComponent(model.name)}/columns?${new URLSearchParams(query)}`;
    try {
      const { columns } = await call(path, { method: "POST", ...request, signal });
      return { ...request, query, columns };
    } catch (error) {
      if (!error.code?.startsWith("bad_")) throw error;
      return { ...request, query }; // it is no table: the prediction takes it, or says what is wrong with it
    }
  };
}

const pasted = (rows) => ({ body: rows, headers: { "content-type": "text/plain; charset=utf-8" } });

function random(dtype, [size, ...inner]) {
  if (size !== undefined) return Array.from({ length: Number.isInteger(size) ? size : 1 }, () => random(dtype, inner));
  if (dtype.includes("float")) return Number(Math.random().toFixed(2));
  if (dtype.includes("int")) return Math.round(Math.random());
  return dtype === "bool" ? Math.random() < 0.5 : "text";
}
