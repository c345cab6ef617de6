// The prediction view: whenever the model, the input or an option changes, stream the answer again.

import { $, pauseBetweenEvents, element } from "./dom.js";
import { showResolutions } from "./resolutions.js";
import { clearPad, onDrawn, showOnPad } from "./pad.js";
import { onRowPicked, showResults } from "./results.js";
import { describeInputs, onRows } from "./rows.js";
import { markSample, offerSamples, takesDigits } from "./samples.js";
import { rowCount } from "./scores.js";
import { call, events, modelPath, post } from "./server.js";
import { onStoppingChanged, ruleOf, showStopping, stopOptions } from "./stopping.js";
import { onTexts, typedTexts } from "./texts.js";

const EVENT_PAUSE_MS = 450;
const MAX_JSON_CHARACTERS = 20_000;
const choice = $("#model");
const rowField = $("#row-picker input");
let models = [];
let model;
let input = null; // a request's body and headers, and its texts
let shown = { rule: {}, events: [] };
let request = new AbortController();
let offer = new AbortController();

export function open(signal, served) {
  models = served;
  $("#no-models").hidden = models.length > 0;
  $("#predictor").hidden = !models.length;
  if (!models.length) return;
  const wanted = [model?.name, "digits", models[0].name].find((name) => models.some((each) => each.name === name));
  choice.replaceChildren(...models.map(({ name }) => element("option", { value: name }, name)));
  choice.value = wanted;
  signal.addEventListener("abort", () => [request, offer].forEach((controller) => controller.abort()));
  chooseModel();
}

async function chooseModel() {
  const earlier = model;
  model = models[choice.selectedIndex];
  const digits = takesDigits(model);
  if (earlier?.name !== model.name && !(digits && earlier && takesDigits(earlier))) {
    input = model.text ? typedTexts() : null;
    clearPad();
    $("#rows").open = !digits && !model.text;
  }
  $("#texts-form").hidden = !model.text;
  $("#digits").hidden = $("#credit").hidden = !digits;
  describeInputs(model);
  showStopping(model);
  refine(EVENT_PAUSE_MS);
  offer.abort();
  if (!digits) return;
  const { signal } = (offer = new AbortController());
  try {
    const suggested = await offerSamples(model, pickSample, signal);
    if (!input && $(".pad").dataset.state === "empty") suggested.click();
  } catch (error) {
    if (!signal.aborted) $("#predict-problem").textContent = error.message;
  }
}

function pickSample(pixels) {
  showOnPad(pixels);
  take(post({ inputs: [pixels] }));
}

function take(rows) {
  input = rows;
  rowField.value = 1;
  refine(EVENT_PAUSE_MS);
}

/** Without a pause, as while a slider moves, the old answer stays until the new one is whole. */
async function refine(pauseMs) {
  request.abort();
  const { signal } = (request = new AbortController());
  const options = stopOptions();
  const answer = { rule: ruleOf(model, options), events: [], texts: input?.texts };
  $("#predict-problem").textContent = "";
  if (pauseMs || !input) show(answer);
  if (!input) return;
  const { body, headers } = input;
  const path = `${modelPath(model.name)}/stream?${new URLSearchParams({ ...options, ...input.options })}`;
  try {
    // It may have learnt its error bars since, or have been replaced.
    if (pauseMs) showStopping((model = await call(modelPath(model.name), { signal })));
    for await (const event of events(path, { method: "POST", body, headers, signal })) {
      if (pauseMs && answer.events.length) await pauseBetweenEvents(pauseMs);
      signal.throwIfAborted();
      const isNew = event.resolution !== answer.events.at(-1)?.resolution;
      answer.events.push(event);
      if (pauseMs || event.final) show(answer, isNew && pauseMs > 0);
    }
  } catch (error) {
    if (signal.aborted) return;
    show({ ...answer, events: [] });
    $("#predict-problem").textContent = error.message;
  }
}

function show(answer, arriving) {
  shown = answer;
  const last = answer.events.at(-1);
  const rows = last ? rowCount(model, last) : 1;
  $("#row-picker").hidden = rows < 2;
  $("#row-picker span").textContent = `of ${rows.toLocaleString("en")}`;
  rowField.max = rows;
  const row = Math.min(rows, Math.max(1, Math.floor(rowField.valueAsNumber) || 1)) - 1;
  showResolutions(model, answer.rule, answer.events, row, arriving);
  showResults(model, last, answer.texts, row);
  $("#raw").hidden = !last;
  const json = JSON.stringify(last ?? null);
  $("#raw pre").textContent = json.length > MAX_JSON_CHARACTERS ? `${json.slice(0, MAX_JSON_CHARACTERS)} …` : json;
}

choice.addEventListener("change", chooseModel);
rowField.addEventListener("input", () => show(shown));
onStoppingChanged(() => refine(0));
onDrawn((pixels) => {
  markSample(null);
  take(pixels && post({ inputs: [pixels] }));
});
onRowPicked((row) => {
  rowField.value = row + 1;
  show(shown);
});
onTexts(take);
onRows((rows) => {
  markSample(null);
  clearPad();
  take(rows);
});
