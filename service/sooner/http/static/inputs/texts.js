// The form of a text model: a text a line, typed or in a file. Only what can be seen in it is sent.

import { $ } from "../common/dom.js";
import { FileField, fileBody } from "../common/files.js";
import { counted } from "../common/format.js";
import { call, post } from "../common/server.js";
import { sleep } from "../common/timing.js";

const TYPING_PAUSE_MS = 400;

const form = $("#texts-form");
const more = form.querySelector("details");
const { query, first, labels, multi_label: multiLabel, second, column } = form.elements;
const upload = new FileField(form.elements.file, () => form.requestSubmit());
let design = {};

const linesOf = (text) => (text ? text.replace(/\r?\n$/, "").split(/\r\n?|\n/) : []);

const isShown = (field) => !field.closest("[hidden], details:not([open])");

const shownValue = (field) => (isShown(field) ? field.value : "");

/**
 * `wanted` is a task's `{action, title, example, query, labels, takesPairs}`; `query` and `labels` are examples too,
 * and their fields are shown only if they are given. Of what was there for another model, only typed texts stay.
 */
export function offerTexts(wanted) {
  const typed = first.value !== design.example && !design.query === !wanted.query && first.value;
  design = wanted;
  form.reset();
  upload.clear();
  more.open = false;
  first.value = typed || design.example;
  first.rows = design.query ? 9 : 6;
  query.value = design.query ?? "";
  labels.value = design.labels ?? "";
  $("#first-title").textContent = design.title ?? "Texts, one a line";
  form.querySelector(".primary").textContent = design.action;
  showFields();
}

function showFields() {
  const hasLabels = Boolean(design.labels && labels.value.trim());
  const takesPairs = design.takesPairs && !hasLabels;
  query.closest("label").hidden = !design.query;
  labels.closest("label").hidden = !design.labels;
  multiLabel.closest("label").hidden = !hasLabels;
  second.closest("label").hidden = !takesPairs;
  more.querySelector("summary").textContent = takesPairs ? "Pairs, or a file" : "A file instead";
}

/** The source for what the form holds now; null if it is empty. */
export function textSource() {
  const file = more.open && upload.file;
  const [firsts, seconds] = [linesOf(first.value), linesOf(shownValue(second))];
  const [question, textColumn, options] = [shownValue(query), column.value.trim(), zeroShotOptions()];
  const needsQuery = isShown(query);
  const takesPairs = !second.closest("label").hidden;
  if ((!file && !firsts.length) || (needsQuery && !question.trim())) return null;
  return async (model, signal) => {
    const { texts, columns } = file ? await readFile(file, textColumn, signal) : { texts: paired(firsts, seconds) };
    if (!takesPairs && texts.some(Array.isArray)) throw new Error("The file holds pairs. Name its one text column.");
    const inputs = needsQuery ? { query: question, documents: texts } : texts;
    return { ...post({ inputs, ...options }), texts, columns, question };
  };
}

function zeroShotOptions() {
  const names = shownValue(labels)
    .split(",")
    .map((name) => name.trim())
    .filter(Boolean);
  return names.length ? { labels: names, multi_label: multiLabel.checked } : {};
}

function paired(firsts, seconds) {
  if (!seconds.length) return firsts;
  if (seconds.length === firsts.length) return firsts.map((text, row) => [text, seconds[row]]);
  const counts = `${counted(firsts.length, "text")} and ${counted(seconds.length, "second text")}`;
  throw new Error(`The lists differ in length: ${counts}. Give each text one second text, or give none.`);
}

function readFile(file, textColumn, signal) {
  const path = `page/texts?${new URLSearchParams(textColumn ? { text: textColumn } : {})}`;
  return call(path, { method: "POST", ...fileBody(file), signal });
}

/** The old answer goes at the first key, and the new one is asked for once the keys pause. */
function afterTyping(source) {
  if (!source) return null;
  return async (model, signal) => {
    await sleep(TYPING_PAUSE_MS);
    signal.throwIfAborted();
    return source(model, signal);
  };
}

export function onTexts(take) {
  form.addEventListener("submit", (submit) => {
    submit.preventDefault();
    take(textSource());
  });
  form.addEventListener("input", ({ target }) => {
    if (target.type === "file" || (target === column && !upload.file)) return;
    if (target === first || target === second) upload.clear();
    showFields();
    take(afterTyping(textSource()));
  });
  more.addEventListener("toggle", () => (second.value || upload.file) && form.requestSubmit());
}
