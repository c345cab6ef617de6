// The controls for the gray zone and the deadline.

import { $, counted, numbersOf } from "./dom.js";
import { givesProbabilities } from "./scores.js";

const form = $("#stop-form");
const fields = form.elements;
let model;

/** Which option sets this model's gray zone by hand. */
function manualOption() {
  if (model.decision === "value") return "tolerance";
  if (model.decision === "argmax") return "margin";
  return givesProbabilities(model) ? "zone" : "tolerance";
}

export function stopOptions() {
  const options = numbersOf(form, "deadline_ms");
  if (fields.rule.value === "default") return options;
  if (fields.rule.value === "never") return { ...options, early_stop: false };
  if (manualOption() !== "zone") return { ...options, ...numbersOf(form, manualOption()) };
  return { ...options, gray_zone: [fields.low.valueAsNumber, fields.high.valueAsNumber] };
}

/** The tests that the server applies: a request's own take the place of the model's. */
export function ruleOf(model, { deadline_ms, ...own }) {
  const rule = Object.keys(own).length ? own : model.defaults;
  return { ...rule, calibrated: !["early_stop", "gray_zone", "margin", "tolerance"].some((name) => name in rule) };
}

function explanation() {
  const rule = ruleOf(model, stopOptions());
  const { state, risk, samples, samples_needed } = model.calibration;
  if (model.resolutions === 1) return "This model has no large dense layer, so its only resolution is exact.";
  if (rule.early_stop === false) return "Every row goes through every resolution.";
  if (rule.gray_zone) return `A row goes on while its score is between ${rule.gray_zone.join(" and ")}.`;
  if ("margin" in rule) return `A row goes on while its two highest outputs are closer than ${rule.margin}.`;
  if (model.hint && rule.calibrated) return `About this model: ${model.hint}.`;
  if (state === "learning") {
    return `Rows go on to exact until the model has learnt its error bars: ${samples} of ${counted(samples_needed, "row")}.`;
  }
  if (state !== "calibrated") return "This model has no error bars, so rows go on to exact. Run sooner calibrate.";
  if ("tolerance" in rule) return `A row goes on until its error bar is within ${rule.tolerance}.`;
  if (model.decision === "value") return "This model's outputs are values, so rows go on to exact.";
  return `Calibrated so that at most 1 decision in ${Math.round(1 / risk).toLocaleString("en")} differs from the exact one.`;
}

export function showStopping(chosen = model) {
  model = chosen;
  fields.margin.max = givesProbabilities(model) ? 1 : 10;
  for (const label of form.querySelectorAll("[data-for]")) {
    label.hidden = fields.rule.value !== "hand" || label.dataset.for !== manualOption();
    const output = label.querySelector("output");
    if (output) output.value = label.control.valueAsNumber.toFixed(2);
  }
  form.querySelector(".note").textContent = explanation();
}

export function onStoppingChanged(listener) {
  form.addEventListener("submit", (submit) => submit.preventDefault());
  form.addEventListener("input", ({ target }) => {
    const { low, high } = fields;
    if (low.valueAsNumber > high.valueAsNumber) (target === low ? high : low).value = target.value;
    showStopping();
    if (form.checkValidity()) listener();
  });
}
