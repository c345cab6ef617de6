// The prediction view: whenever the model, the input or an option changes, stream the answer again.
//
// Each file of inputs/ hands over a *source*: an async function of the model and an abort signal, or null for no input.
// It resolves to the request's `body`, `headers` and `query`, and the `texts` and `columns` to show beside answers.

import { checkConnection, connectionChange } from "../common/connection.js";
import { $, element, offerChoices, showProblem, showVerdict } from "../common/dom.js";
import { counted, grouped } from "../common/format.js";
import { call, events, modelPath, retrying, waitingVerdict } from "../common/server.js";
import { remember, remembered } from "../common/storage.js";
import { LatestAction, beforeShowing, sleep } from "../common/timing.js";
import { clearDigit, digitSource, offerDigits, onDigit } from "../inputs/digits.js";
import { onPhoto, photoSource } from "../inputs/photo.js";
import { offerRows, onRows, rowSource } from "../inputs/rows.js";
import { takesDigits } from "../inputs/samples.js";
import { offerTexts, onTexts, textSource } from "../inputs/texts.js";
import { taskOf, taskShowing } from "../tasks/index.js";
import { showResolutions } from "./resolutions.js";
import { forbidDownload, goToRow, onRowPicked, showResults } from "./results.js";
import { rowCount } from "./scores.js";
import { onStoppingChanged, ruleOf, showStopping, stopOptions } from "./stopping.js";

const EVENT_PAUSE_MS = 450;
const OLD_ANSWER_MS = 200;
const LOADING_POLL_MS = 1000;
const MAX_JSON_CHARACTERS = 20_000;
const WORKING = { badge: "…", headline: "Working", detail: "Waiting for the first resolution.", isBusy: true };
const FAILED = { badge: "×", headline: "No answer", reason: "failed" };

const choice = $("#model");
const rowField = $("#row-picker input");
const problem = $("#predict-problem");
const request = new LatestAction();
const offer = new LatestAction();
let models = [];
let wanted = remembered("model", null); // its name; only the user changes it
let model;
let source = null;
let input = null; // what `source` resolved to
let shown;

/** The list of models is read again while they load, and after the server has been away. */
export async function open(visit) {
  visit.addEventListener("abort", () => [request, offer].forEach((action) => action.abort()));
  let isChosen = false;
  while (!visit.aborted) {
    const isComplete = (await checkConnection()) === "ready";
    try {
      ({ models } = await retrying(() => call("v1/models", { signal: visit }), { signal: visit }));
    } catch (error) {
      if (!visit.aborted) showProblem($("#page-problem"), error.message);
      return;
    }
    const isServed = listModels(isComplete);
    if (isServed && !isChosen) chooseModel();
    isChosen = isServed;
    await (isComplete ? connectionChange() : sleep(LOADING_POLL_MS));
  }
}

/** Returns whether the wanted model is served. While it is not, it stays chosen, and so its input stays too. */
function listModels(isComplete) {
  const names = models.map(({ name }) => name);
  if (!model && isComplete && !names.includes(wanted)) wanted = null;
  wanted ??= names.includes("digits") ? "digits" : (names[0] ?? null);
  const options = names.map((name) => element("option", { value: name }, name));
  const isServed = names.includes(wanted);
  if (wanted !== null && !isServed) {
    const state = isComplete ? "no longer served" : "loading";
    options.push(element("option", { value: wanted, disabled: "" }, `${wanted} (${state})`));
  }
  offerChoices(choice, options, wanted);
  $("#no-models").hidden = wanted !== null || !isComplete;
  $("#predictor").hidden = !model && !isServed;
  return isServed;
}

function chooseModel() {
  const earlier = model;
  wanted = choice.value;
  remember("model", wanted);
  model = models.find(({ name }) => name === wanted);
  if (earlier?.name !== model.name) offerInputs();
  showStopping(model);
  refine(EVENT_PAUSE_MS);
  const signal = offer.begin();
  if ($("#digits").hidden) return;
  offerDigits(model, signal, () => !source).catch((error) => signal.aborted || showProblem(problem, error.message));
}

/** Shows the controls of this model's task, and no others, with what the user last put into them. */
function offerInputs() {
  const takesPhoto = !model.text && Boolean(taskOf(model).takesPhoto);
  const takesRows = !model.text && !takesPhoto;
  const hasPad = takesRows && takesDigits(model);
  $("#predictor").classList.toggle("for-text", Boolean(model.text));
  $("#texts-form").hidden = !model.text;
  $("#photo").hidden = !takesPhoto;
  $("#rows").hidden = !takesRows;
  $("#digits").hidden = $("#credit").hidden = !hasPad;
  offerRows(model);
  if (model.text) offerTexts(taskOf(model).textForm(model));
  const digit = hasPad && digitSource();
  $("#rows").open = !hasPad || (!digit && Boolean(rowSource()));
  setSource(model.text ? textSource() : takesPhoto ? photoSource() : digit || rowSource());
}

function setSource(given) {
  source = given;
  input = null;
  rowField.value = 1;
  goToRow(0);
}

function take(given) {
  setSource(given);
  refine(EVENT_PAUSE_MS);
}

/** Without a pause, as while a slider moves, the old answer stays for a moment, so that nothing flickers. */
async function refine(pauseMs) {
  const signal = request.begin();
  const answer = { model, events: [], status: source && WORKING };
  showProblem(problem, "");
  forbidDownload();
  if (pauseMs || !source) show(answer);
  else sleep(OLD_ANSWER_MS).then(() => signal.aborted || shown === answer || show(answer));
  if (!source) return;
  const showWithout = (status) => show(Object.assign(answer, { events: [], status }));
  try {
    const onWait = (error) => showWithout(waitingVerdict(error));
    await retrying(() => stream(answer, pauseMs, signal), { signal, onWait });
  } catch (error) {
    if (signal.aborted) return;
    showWithout(FAILED);
    showProblem(problem, error.message);
  }
}

/** Fills in `answer`, and shows it as its events come. */
async function stream(answer, pauseMs, signal) {
  const read = input ?? (await source(model, signal));
  const described = await call(modelPath(model.name), { signal }); // it may have been calibrated or replaced since
  signal.throwIfAborted();
  [model, input] = [described, read];
  showStopping(model);
  const options = stopOptions();
  Object.assign(answer, { model, input, rule: ruleOf(model, options), status: WORKING });
  if (shown === answer) show(answer);

  const query = new URLSearchParams({ ...options, ...taskOf(model).query, ...input.query });
  const { body, headers } = input;
  for await (const event of events(`${modelPath(model.name)}/stream?${query}`, {
    method: "POST",
    body,
    headers,
    signal,
  })) {
    const last = answer.events.at(-1);
    await beforeShowing(signal, last ? pauseMs : 0);
    answer.events.push(event);
    const isArriving = pauseMs > 0 && event.resolution !== last?.resolution;
    if (shown === answer || event.final) show(answer, isArriving);
  }
}

function show(answer, isArriving = false) {
  shown = answer;
  const event = answer.events.at(-1);
  const task = taskShowing(answer.model, event);
  const rows = event ? rowCount(answer.model, event) : 1;
  $("#row-picker").hidden = rows < 2 || Boolean(task.judgesRowsTogether);
  $("#row-picker span").textContent = `of ${grouped(rows)}`;
  rowField.max = rows;
  const row = Math.min(rows, Math.max(1, Math.floor(rowField.valueAsNumber) || 1)) - 1;

  const view = { ...answer, event, row };
  if (!event) showVerdict($("#verdict"), answer.status ?? { badge: "?", headline: task.invitation });
  task.showAnswer($("#answer"), view);
  showCut(task, view);
  showResolutions(task, view, isArriving);
  showResults(task, view);
  $("#raw").hidden = !event;
  const json = JSON.stringify(event ?? null);
  $("#raw pre").textContent = json.length > MAX_JSON_CHARACTERS ? `${json.slice(0, MAX_JSON_CHARACTERS)} …` : json;
}

/** A tagger reads a long text whole, in windows. */
function showCut(task, { event, row }) {
  const cut = event?.truncated && !event.entities ? event.truncated : [];
  const count = cut.filter(Boolean).length;
  const isOwn = !task.judgesRowsTogether && cut[row];
  const which = isOwn ? "This text is" : `${counted(count, "text")} in the table ${count > 1 ? "are" : "is"}`;
  $("#cut").hidden = !count;
  $("#cut").textContent = `${which} longer than the model reads, so the answer rests on a part.`;
}

choice.addEventListener("change", chooseModel);
rowField.addEventListener("input", () => {
  goToRow((rowField.valueAsNumber || 1) - 1);
  show(shown);
});
onStoppingChanged(() => refine(0));
onRowPicked((row) => {
  rowField.value = row + 1;
  show(shown);
});
onDigit(take);
onTexts(take);
onPhoto(take);
onRows((given) => {
  if (!$("#digits").hidden) clearDigit();
  take(given);
});
