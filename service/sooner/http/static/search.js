// The search view: pick a row or paste a vector, and watch the candidates shrink to the answer.

import { $, pauseBetweenEvents, counted, duration, element, short, showVerdict, sleep, span } from "./dom.js";
import { matrixChoice, randomNumber, vectorIn, whileBusy } from "./matrices.js";
import { call, events, post } from "./server.js";

const EVENT_PAUSE_MS = 600;
const PROGRESS_POLL_MS = 300;
const STEPS = ["first plane", "second plane", "stored rows"];
const EXAMPLE = { name: "example-embeddings", shape: [50_000, 64], values: clusteredRows, query: "?prepare=search" };

const form = $("#search-form");
const verdict = $("#search-verdict");
const steps = $("#candidates");
const matrices = matrixChoice(form.elements.searched, EXAMPLE);
let visit;

export async function open(signal) {
  visit = signal;
  if (steps.hidden) showIdle();
  await whileBusy(form, matrices.list);
}

/** Like embeddings, each row has some close neighbours. */
function clusteredRows() {
  const [rows, columns] = EXAMPLE.shape;
  const centres = new Float32Array(500 * columns).map(randomNumber);
  return new Float32Array(rows * columns).map((_, at) => centres[at % centres.length] + randomNumber() * 0.6);
}

function showIdle() {
  steps.hidden = $("#hits-card").hidden = true;
  delete verdict.dataset.reason;
  showVerdict(verdict, "…", "No search yet", "Pick a row or paste a query, and search.");
}

/** A row is left out of its own search, where it would always come first. */
async function requestFor(matrix) {
  const { query, row, metric, k } = form.elements;
  const options = { metric: metric.value, k: k.valueAsNumber };
  const pasted = vectorIn(query.value);
  if (pasted.length) return { query: pasted, ...options };
  const number = row.value === "" ? Math.floor(Math.random() * matrix.shape[0]) : row.valueAsNumber;
  return { query: await call(`v1/matrices/${matrix.name}/rows/${number}`), exclude: [number], ...options };
}

/** The first search of a matrix waits for its planes. */
async function showProgress(name, isWaiting) {
  for (await sleep(PROGRESS_POLL_MS); isWaiting(); await sleep(PROGRESS_POLL_MS)) {
    const { search_progress: share } = await call(`v1/matrices/${name}`).catch(() => ({}));
    if (isWaiting() && share < 1) {
      showVerdict(verdict, `${Math.round(share * 100)}%`, "Making the planes", "This is done once for each matrix.");
    }
  }
}

async function search() {
  showIdle();
  const matrix = await matrices.chosen();
  const request = await requestFor(matrix);
  const total = matrix.shape[0] - (request.exclude?.length ?? 0);
  const subject = request.exclude ? `row ${request.exclude[0].toLocaleString("en")}` : "the query";
  let last = null;
  let isWaiting = true;
  showProgress(matrix.name, () => isWaiting);
  try {
    for await (const event of events(`v1/matrices/${matrix.name}/search/stream`, { ...post(request), signal: visit })) {
      isWaiting = false;
      if (last) await pauseBetweenEvents(EVENT_PAUSE_MS);
      else steps.tBodies[0].replaceChildren(stepRow("start", total, total, total));
      showEvent(event, last, total, subject);
      last = event;
    }
  } finally {
    isWaiting = false;
    if (!last) showIdle();
  }
}

function stepRow(name, count, before, total, event) {
  const share = (rows) => Math.log1p(rows) / Math.log1p(total || 1);
  const cells = [
    name,
    element("span.meter", { "--share": share(count), "--before": share(before) }),
    count.toLocaleString("en"),
    event ? short(event.bound[0]) : "",
    event ? duration(event.elapsed_ms) : "",
  ];
  return element("tr", {}, cells.map((cell) => element("td", {}, cell)));
}

function showEvent(event, last, total, subject) {
  const [count] = event.candidates;
  steps.hidden = $("#hits-card").hidden = false;
  steps.tBodies[0].append(stepRow(STEPS[event.resolution - 1], count, last?.candidates[0] ?? total, total, event));
  verdict.dataset.reason = event.reason;
  const [headline, detail] = event.exact
    ? [`Exact, in ${duration(event.elapsed_ms)}`, `The best ${count} of ${counted(total, "row")} for ${subject}.`]
    : [`${counted(total - count, "row")} ruled out`, `No other row beats these by more than ${short(event.bound[0])}.`];
  showVerdict(verdict, count.toLocaleString("en"), headline, detail);

  const hit = (row, rank) => {
    const attributes = { type: "button", "data-new": Boolean(last && !last.rows[0].includes(row)) };
    const score = Number(event.scores[0][rank].toPrecision(5));
    const parts = [span("note", `${rank + 1}.`), span("name", `Row ${row}`), span("note", `${score}`)];
    return element("li", {}, element("button", { ...attributes, onclick: () => searchFrom(row) }, parts));
  };
  $("#hits").replaceChildren(...event.rows[0].map(hit));
}

function searchFrom(row) {
  form.elements.row.value = row;
  form.elements.query.value = "";
  form.querySelector("button").focus(); // the picked button is about to be removed
  form.requestSubmit();
}

form.addEventListener("submit", (submit) => {
  submit.preventDefault();
  whileBusy(form, search);
});

form.elements.row.addEventListener("input", () => (form.elements.query.value = ""));
form.elements.query.addEventListener("input", () => (form.elements.row.value = ""));

form.elements.file.addEventListener("change", async ({ target }) => {
  if (target.files.length) await whileBusy(form, () => matrices.upload(target.files[0]));
  target.value = "";
});
