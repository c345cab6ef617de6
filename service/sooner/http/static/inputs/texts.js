// The form of a text model: a text a line, typed or in a file. Only what can be seen in it is sent.

import { $ } from "../common/dom.js";
import { Drafts } from "../common/drafts.js";
import { FileField, fileBody } from "../common/files.js";
import { counted } from "../common/format.js";
import { call, post } from "../common/server.js";
import { sleep } from "../common/timing.js";

const TYPING_PAUSE_MS = 400;

const form = $("#texts-form");
const more = form.querySelector("details");
const { query, first, labels, multi_label: multiLabel, second, column } = form.elements;
const upload = new FileField(form.elements.file, () => form.requestSubmit());
const drafts = new Drafts(form, upload);
let design = {};

const linesOf = (text) => text.split(/\r\n?|\n/).filter((line) => line.trim());

const isShown = (field) => !field.closest("[hidden], details:not([open])");

const shownValue = (field) => (isShown(field) ? field.value : "");

/**
 * `wanted` is a task's `{action, title, example, query, labels, takesPairs}`; `query` and `labels` are examples too,
 * and their fields are shown only if they are given. Texts go on to the next model, but not as its passages.
 */
export function offerTexts(wanted) {
  design = wanted;
  drafts.switchTo(design.query ? "passages" : "texts", {
    first: design.example,
    query: design.query,
    labels: design.labels,
  });
  more.open = Boolean(upload.file || (design.takesPairs && second.value));
  first.rows = design.query ? 9 : 6;
  $("#first-title").textContent = design.title ?? "Texts, one a line";
  form.querySelector(".primary").textContent = design.action;
  showFields();
}

const usesFile = () => more.open && Boolean(upload.file);
const hasLabels = () => Boolean(design.labels && labels.value.trim());
const allowsPairs = () => design.takesPairs && !hasLabels();

function showFields() {
  const takesPairs = allowsPairs();
  query.closest("label").hidden = !design.query;
  labels.closest("label").hidden = !design.labels;
  multiLabel.closest("label").hidden = !hasLabels();
  // A file takes the place of what is typed, which is kept for when it is removed.
  first.closest("label").hidden = usesFile();
  second.closest("label").hidden = !takesPairs || usesFile();
  more.querySelector("summary").textContent = takesPairs ? "Pairs, or a file" : "A file instead";
}

/** The source for what the form holds now; null if it is empty. */
export function textSource() {
  const file = usesFile() && upload.file;
  const [firsts, seconds] = [linesOf(first.value), linesOf(shownValue(second))];
  const [question, textColumn, options] = [shownValue(query), column.value.trim(), zeroShotOptions()];
  const needsQuery = isShown(query);
  const takesPairs = allowsPairs();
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
    showFields();
    take(textSource());
  });
  form.addEventListener("input", ({ target }) => {
    if (target.type === "file" || (target === column && !upload.file)) return;
    showFields();
    take(afterTyping(textSource()));
  });
  more.addEventListener("toggle", () => (second.value || upload.file) && form.requestSubmit());
}
