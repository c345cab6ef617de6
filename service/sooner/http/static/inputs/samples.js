// Real digits to pick from, sorted by how far the model has to go with them.

import { $, element } from "../common/dom.js";
import { call, modelPath, post } from "../common/server.js";
import { SIDE, paint } from "./mnist.js";

const SURVEYED = 400;
const SHOWN = 6;
let samples;

export function takesDigits({ inputs }) {
  const sizes = inputs[0]?.shape?.filter(Number.isInteger) ?? [];
  return inputs.length === 1 && inputs[0].dtype.startsWith("float") && sizes.reduce((a, b) => a * b, 1) === SIDE * SIDE;
}

/** Resolves to the button of the sample that best shows the idea. */
export async function offerSamples(model, pick, signal) {
  $("#samples").replaceChildren();
  samples ??= await call(`v1/samples?count=${SURVEYED}`, { signal });
  $("#credit").textContent = `Samples: ${samples.credit}.`;
  const reached = await survey(model, signal);
  signal.throwIfAborted();

  const rows = [...samples.labels.keys()];
  const least = Math.min(...reached);
  const easy = rows.filter((row) => reached[row] === least).slice(0, SHOWN);
  const hard = rows
    .filter((row) => reached[row] > least)
    .sort((a, b) => reached[b] - reached[a])
    .slice(0, SHOWN);
  const buttons = new Map([...easy, ...hard].map((row) => [row, button(row, pick)]));
  const group = (title, members) =>
    element(
      "fieldset",
      {},
      element("legend", {}, title),
      members.map((row) => buttons.get(row)),
    );
  const groups = hard.length ? [group("Clear cases", easy), group("Close calls", hard)] : [group("Samples", easy)];
  $("#samples").replaceChildren(...groups);
  return buttons.get(hard.find((row) => reached[row] < model.resolutions) ?? hard[0] ?? easy[0]);
}

export function markSample(chosen) {
  for (const button of $("#samples").querySelectorAll("button")) button.setAttribute("aria-pressed", button === chosen);
}

/** The resolution at which each sample stops. An uncalibrated model would take them all to exact, so it is not asked. */
async function survey(model, signal) {
  const unsorted = samples.labels.map(() => model.resolutions);
  if (model.calibration.state !== "calibrated" || model.decision === "value") return unsorted;
  // With a deadline, even one that is far off, the server skips no resolution.
  const request = { ...post({ inputs: samples.pixels, deadline_ms: 20_000 }), signal };
  return call(`${modelPath(model.name)}/predict`, request).then(
    (event) => event.row_resolutions,
    () => unsorted,
  );
}

function button(row, pick) {
  const canvas = paint(element("canvas", { width: SIDE, height: SIDE }), samples.pixels[row]);
  const label = `A handwritten ${samples.labels[row]}`;
  const onclick = (click) => {
    markSample(click.currentTarget);
    pick(samples.pixels[row]);
  };
  return element(
    "button",
    { type: "button", "aria-label": label, "aria-pressed": false, title: label, onclick },
    canvas,
  );
}
