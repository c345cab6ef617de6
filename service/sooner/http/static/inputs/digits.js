// A digit, drawn on the pad or picked from the samples.

import { $ } from "../common/dom.js";
import { post, retrying } from "../common/server.js";
import { clearPad, onDrawn, showOnPad } from "./pad.js";
import { markSample, offerSamples } from "./samples.js";

let take;
let digit = null;

export const digitSource = (pixels = digit) => pixels && (async () => post({ inputs: [pixels] }));

function use(pixels) {
  digit = pixels;
  take(digitSource());
}

export function onDigit(listener) {
  take = listener;
  onDrawn((pixels) => {
    markSample(null);
    use(pixels);
  });
}

export function clearDigit() {
  digit = null;
  markSample(null);
  clearPad();
}

/** `isWanted()` says whether the user has yet to give any input; if so, a telling sample is picked. */
export async function offerDigits(model, signal, isWanted) {
  const pick = (pixels) => {
    showOnPad(pixels);
    use(pixels);
  };
  const suggested = await retrying(() => offerSamples(model, pick, signal), { signal });
  if (isWanted() && $(".pad").dataset.state === "empty") suggested.click();
}
