// The text box of a text model: a text a line, typed or in a file.

import { $ } from "./dom.js";
import { fileBody, post } from "./server.js";

const TYPING_PAUSE_MS = 400;
const form = $("#texts-form");
const { first, second, file, column } = form.elements;

const linesOf = (text) => (text ? text.replace(/\r?\n$/, "").split(/\r\n?|\n/) : []);

/** The request for what is in the boxes, with its `texts`; null if they are empty. One line pairs with every line. */
export function typedTexts() {
  const [firsts, seconds] = [linesOf(first.value), linesOf(second.value)];
  if (!firsts.length) return null;
  const at = (lines, row) => (lines.length === 1 ? lines[0] : (lines[row] ?? ""));
  const pair = (_, row) => [at(firsts, row), at(seconds, row)];
  const texts = seconds.length ? Array.from({ length: Math.max(firsts.length, seconds.length) }, pair) : firsts;
  return { ...post({ inputs: texts }), texts };
}

/** The server reads the file. Its texts are shown too if it is plain UTF-8. */
async function uploadedTexts(chosen) {
  const request = { ...fileBody(chosen), options: column.value.trim() ? { text: column.value.trim() } : {} };
  if (!/\.txt$/i.test(chosen.name) || request.options.text) return request;
  try {
    const texts = linesOf(new TextDecoder("utf-8", { fatal: true }).decode(await chosen.arrayBuffer()));
    return { ...post({ inputs: texts }), texts };
  } catch {
    return request;
  }
}

export function onTexts(listener) {
  let timer;
  form.addEventListener("submit", async (submit) => {
    submit.preventDefault();
    clearTimeout(timer);
    listener(file.files.length ? await uploadedTexts(file.files[0]) : typedTexts());
  });
  file.addEventListener("change", () => form.requestSubmit());
  for (const box of [first, second]) {
    box.addEventListener("input", () => {
      file.value = "";
      clearTimeout(timer);
      timer = setTimeout(() => form.requestSubmit(), TYPING_PAUSE_MS);
    });
  }
}
