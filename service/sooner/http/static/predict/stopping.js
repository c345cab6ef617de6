// The controls for the gray zone and the deadline, and what they promise.

import { $ } from "../common/dom.js";
import { checkFields, numbersOf } from "../common/fields.js";
import { counted, grouped } from "../common/format.js";
import { taskOf } from "../tasks/index.js";
import { givesProbabilities } from "./scores.js";

const UNCALIBRATED_TESTS = ["early_stop", "gray_zone", "margin", "tolerance"];

const form = $("#stop-form");
const fields = form.elements;
let model;

/** A field that holds a wrong value has a message beside it, and counts as empty. */
export function stopOptions() {
  const task = taskOf(model);
  const deadline = numbersOf(form, "deadline_ms");
  if (fields.rule.value === "never") return { ...deadline, early_stop: false };
  const usual = { ...deadline, ...task.usualOptions?.(model) };
  if (fields.rule.value === "default") return usual;
  const option = task.manualOption(model);
  if (option === "gray_zone") return { ...usual, gray_zone: [fields.low.valueAsNumber, fields.high.valueAsNumber] };
  return { ...usual, ...numbersOf(form, option) };
}

/** The tests that the server applies: a request's own take the place of the model's. */
export function ruleOf(model, { deadline_ms, ...own }) {
  const rule = Object.keys(own).length ? own : model.defaults;
  return { ...rule, calibrated: !UNCALIBRATED_TESTS.some((name) => name in rule) };
}

function explanation() {
  const rule = ruleOf(model, stopOptions());
  const { state, risk, samples, samples_needed, provisional } = model.calibration;
  if (model.resolutions === 1) return "This model has no large dense layer, so its only resolution is exact.";
  if (rule.early_stop === false) return "Every row goes through every resolution.";
  if (rule.gray_zone) return `A row goes on while its score is between ${rule.gray_zone.join(" and ")}.`;
  if ("margin" in rule) return `A row goes on while its two highest outputs are closer than ${rule.margin}.`;
  if (model.hint && rule.calibrated) return `About this model: ${model.hint}.`;
  if (state === "learning") {
    const shortcut = model.text ? " To stop early now, run sooner calibrate, which needs no samples." : "";
    const progress = `${grouped(samples)} of ${counted(samples_needed, "row")}`;
    return `Rows go on to exact until the model has learnt its error bars: ${progress}.${shortcut}`;
  }
  if (state !== "calibrated") return "This model has no error bars, so rows go on to exact. Run sooner calibrate.";
  if ("tolerance" in rule) return `A row goes on until its error bar is within ${rule.tolerance}.`;
  const ownRule = taskOf(model).explanation?.(rule);
  if (ownRule) return ownRule;
  if (model.decision === "value") return "This model's outputs are values, so rows go on to exact.";
  if (provisional) return "A row goes on while its error bar leaves its decision in doubt.";
  return `Calibrated so that at most 1 decision in ${grouped(Math.round(1 / risk))} differs from the exact one.`;
}

export function showStopping(chosen = model) {
  model = chosen;
  const manualOption = fields.rule.value === "hand" && taskOf(model).manualOption(model);
  fields.margin.max = givesProbabilities(model) ? 1 : 10;
  for (const label of form.querySelectorAll("[data-for]")) {
    label.hidden = label.dataset.for !== manualOption;
    const output = label.querySelector("output");
    if (output) output.value = label.control.valueAsNumber.toFixed(2);
  }
  checkFields(form);
  $("#promise").textContent = explanation();
  $("#provisional").hidden = !model.calibration.provisional;
}

export function onStoppingChanged(listener) {
  form.addEventListener("submit", (submit) => submit.preventDefault());
  form.addEventListener("input", ({ target }) => {
    const { low, high } = fields;
    if (low.valueAsNumber > high.valueAsNumber) (target === low ? high : low).value = target.value;
    showStopping();
    listener();
  });
}
