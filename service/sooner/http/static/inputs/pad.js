// The drawing pad, which also shows the chosen sample.

import { $ } from "../common/dom.js";
import { paint, pixelsOf, trace } from "./mnist.js";

const PEN = 0.07; // of the pad's side
const pad = $("#pad");
const seen = $("#seen");
const context = pad.getContext("2d");
let strokes = [];
let pointer = null;

function wipe(state) {
  context.clearRect(0, 0, pad.width, pad.height);
  pad.parentElement.dataset.state = state;
}

export function showOnPad(pixels) {
  strokes = [];
  wipe("sample");
  context.imageSmoothingEnabled = false;
  context.drawImage(paint(seen, pixels), 0, 0, pad.width, pad.height);
}

export function clearPad() {
  strokes = [];
  wipe("empty");
}

/** `listener` gets the pixels after each stroke, and null when the pad is cleared. */
export function onDrawn(listener) {
  function extend(event) {
    if (event.pointerId !== pointer) return;
    const box = pad.getBoundingClientRect();
    const point = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    strokes.at(-1).push(point.map((value) => Math.min(1, Math.max(0, value))));
    wipe("drawing");
    trace(context, strokes, pad.width, PEN);
  }

  pad.addEventListener("pointerdown", (event) => {
    if (pointer !== null || event.button !== 0) return;
    pad.setPointerCapture((pointer = event.pointerId));
    if (!strokes.length) paint(seen, []);
    strokes.push([]);
    extend(event);
  });
  pad.addEventListener("pointermove", extend);
  for (const ending of ["pointerup", "pointercancel"]) {
    pad.addEventListener(ending, (event) => {
      if (event.pointerId !== pointer) return;
      pointer = null;
      const pixels = pixelsOf(strokes);
      paint(seen, pixels);
      listener(pixels);
    });
  }
  $("#clear").addEventListener("click", () => {
    pointer = null;
    clearPad();
    listener(null);
  });
}
