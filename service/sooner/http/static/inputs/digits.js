// A digit, drawn on the pad or picked from the samples.

import { $ } from "../common/dom.js";
import { post, retrying } from "../common/server.js";
import { clearPad, onDrawn, showOnPad } from "./pad.js";
import { markSample, offerSamples } from "./samples.js";

let take;

const sourceOf = (pixels) => pixels && (async () => post({ inputs: [pixels] }));

export function onDigit(listener) {
  take = listener;
  onDrawn((pixels) => {
    markSample(null);
    take(sourceOf(pixels));
  });
}

export function clearDigit() {
  markSample(null);
  clearPad();
}

/** `isWanted()` says whether the user has yet to give any input; if so, a telling sample is picked. */
export async function offerDigits(model, signal, isWanted) {
  const pick = (pixels) => {
    showOnPad(pixels);
    take(sourceOf(pixels));
  };
  const suggested = await retrying(() => offerSamples(model, pick, signal), { signal });
  if (isWanted() && $(".pad").dataset.state === "empty") suggested.click();
}
