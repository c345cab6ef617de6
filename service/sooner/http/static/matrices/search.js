// The search view: pick a row or paste a vector, and watch the candidates shrink to the answer.

import { showFailure } from "../common/connection.js";
import { $, element, redraw, showProblem, showVerdict, span, tableRow } from "../common/dom.js";
import { numbersOf, onSubmit } from "../common/fields.js";
import { boundText, counted, distinctly, duration, grouped } from "../common/format.js";
import { call, events, post, retrying, waitingVerdict } from "../common/server.js";
import { LatestAction, beforeShowing, sleep } from "../common/timing.js";
import {
  chooseMatrix,
  chosenMatrix,
  offerMatrices,
  randomNumber,
  storedMatrix,
  vectorIn,
  watchMatrices,
} from "./choice.js";

const EVENT_PAUSE_MS = 600;
const PROGRESS_POLL_MS = 300;
const STEPS = ["first plane", "second plane", "stored rows"];
const METRICS = { cosine: "cosine similarity", dot: "dot product", l2: "Euclidean distance" };
const EXAMPLE = { name: "example-embeddings", shape: [50_000, 64], values: clusteredRows, query: "?prepare=search" };
const IDLE = { badge: "?", headline: "No search yet", detail: "Pick a row or paste a query, and search." };
const SEARCHING = { badge: "…", headline: "Searching", isBusy: true };

const form = $("#search-form");
const fields = form.elements;
const verdict = $("#search-verdict");
const steps = $("#candidates");
const problem = $("#search-problem");
const action = new LatestAction();
let searched = null; // the matrix whose rows are shown

export function open(visit) {
  visit.addEventListener("abort", () => action.abort());
  if (verdict.dataset.reason !== "exact") showOnly(IDLE);
  watchMatrices(visit);
}

function dropStaleRows() {
  if (!searched || storedMatrix(searched.name)?.version === searched.version) return;
  const fate = storedMatrix(searched.name) ? "replaced" : "deleted";
  action.abort();
  showOnly({ badge: "?", headline: `“${searched.name}” has been ${fate}`, detail: "Its results no longer hold." });
}

/** Like embeddings, each row has some close neighbours. */
function clusteredRows() {
  const [rows, columns] = EXAMPLE.shape;
  const centres = new Float32Array(500 * columns).map(randomNumber);
  return new Float32Array(rows * columns).map((_, at) => centres[at % centres.length] + randomNumber() * 0.6);
}

/** A verdict with no results under it. */
function showOnly(content) {
  searched = null;
  steps.hidden = $("#hits-card").hidden = true;
  showVerdict(verdict, content);
}

/** Takes the place of whatever the view was doing. */
async function perform(work) {
  const signal = action.begin();
  showProblem(problem, "");
  try {
    await work(signal);
  } catch (error) {
    if (signal.aborted) return;
    showOnly(IDLE);
    showFailure(problem, error);
  }
}

/** A row is left out of its own search, where it would always come first. */
async function requestFor(matrix, { pasted, row, ...options }, signal) {
  const vector = await vectorIn(pasted, signal);
  if (vector) return { query: vector, ...options };
  const number = row ?? Math.floor(Math.random() * matrix.shape[0]);
  return { query: await call(`v1/matrices/${matrix.name}/rows/${number}`, { signal }), exclude: [number], ...options };
}

/** The first search of a matrix waits for its planes. */
async function showProgress(name, isWaiting) {
  await sleep(PROGRESS_POLL_MS);
  while (isWaiting()) {
    const { search_progress: share } = await call(`v1/matrices/${name}`).catch(() => ({}));
    if (isWaiting() && share < 1) {
      const badge = `${Math.round(share * 100)}%`;
      showOnly({ badge, headline: "Making the planes", detail: "This is done once for each matrix.", isBusy: true });
    }
    await sleep(PROGRESS_POLL_MS);
  }
}

async function search(asked, signal) {
  const matrix = await chosenMatrix(fields.searched);
  const request = await requestFor(matrix, asked, signal);
  const total = matrix.shape[0] - (request.exclude?.length ?? 0);
  const subject = request.exclude ? `row ${grouped(request.exclude[0])}` : "the query";
  const scope = `in “${matrix.name}”, by ${METRICS[request.metric]}, for ${subject}`;
  let last = null;
  let isWaiting = true;
  showProgress(matrix.name, () => isWaiting && !signal.aborted);
  try {
    for await (const event of events(`v1/matrices/${matrix.name}/search/stream`, { ...post(request), signal })) {
      isWaiting = false;
      await beforeShowing(signal, last ? EVENT_PAUSE_MS : 0);
      showStep(event, last, total, scope);
      showHits(event, last, matrix.name);
      [last, searched] = [event, matrix];
    }
  } finally {
    isWaiting = false;
  }
}

function stepRow({ name, count, before, total, event }) {
  const share = (rows) => Math.log1p(rows) / Math.log1p(total || 1);
  const meter = element("span.meter", { "--share": share(count), "--before": share(before) });
  const [bound, time] = event ? [boundText(event.bound[0]), duration(event.elapsed_ms)] : ["", ""];
  return tableRow([name, meter, grouped(count), bound, time]);
}

function showStep(event, last, total, scope) {
  const [count] = event.candidates;
  const body = steps.tBodies[0];
  if (!last) body.replaceChildren(stepRow({ name: "start", count: total, before: total, total }));
  body.append(
    stepRow({ name: STEPS[event.resolution - 1], count, before: last?.candidates[0] ?? total, total, event }),
  );
  steps.hidden = false;
  const headline = event.exact
    ? `Exact, in ${duration(event.elapsed_ms)}`
    : `${counted(total - count, "row")} ruled out`;
  const detail = event.exact
    ? `The best ${count} of ${counted(total, "row")} ${scope}.`
    : `No other row beats these by more than ${boundText(event.bound[0])}, ${scope}.`;
  showVerdict(verdict, { badge: grouped(count), headline, detail, reason: event.reason, isBusy: !event.final });
}

function showHits(event, last, matrixName) {
  const scores = distinctly(event.scores[0]);
  const hit = (row, rank) => {
    const isNew = Boolean(last && !last.rows[0].includes(row));
    const attributes = {
      type: "button",
      "data-key": row,
      "data-new": isNew,
      onclick: () => searchFrom(matrixName, row),
    };
    const parts = [span("note", `${rank + 1}.`), span("name", `Row ${row}`), span("note", scores[rank])];
    return element("li", {}, element("button", attributes, parts));
  };
  $("#hits-card").hidden = false;
  redraw($("#hits"), event.rows[0].map(hit));
}

/** The row's number means nothing in any other matrix that has been chosen since. */
function searchFrom(matrixName, row) {
  chooseMatrix(matrixName);
  fields.row.value = row;
  fields.query.value = "";
  form.querySelector("button").focus({ preventScroll: true }); // the picked button is about to be removed
  form.requestSubmit();
}

onSubmit(form, () => {
  const asked = { pasted: fields.query.value, metric: fields.metric.value, ...numbersOf(form, "row", "k") };
  const onWait = (error) => showOnly(waitingVerdict(error));
  showOnly(SEARCHING);
  perform((signal) => retrying(() => search(asked, signal), { signal, onWait }));
});

fields.row.addEventListener("input", () => (fields.query.value = ""));
fields.query.addEventListener("input", () => (fields.row.value = ""));

fields.file.addEventListener("change", () => {
  action.abort();
  showOnly(IDLE);
});

const note = $("#search-upload");
offerMatrices({ form, select: fields.searched, note, problem, example: EXAMPLE, onChange: dropStaleRows });
