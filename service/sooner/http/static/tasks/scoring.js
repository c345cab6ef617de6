// A scorer: the values of a regression head, under their labels.

import { element, redraw, span } from "../common/dom.js";
import { boundText } from "../common/format.js";
import { errorBarOf, quotation, tensors } from "./tensors.js";

function valueText(event, row, at) {
  const error = errorBarOf(event, row);
  return [String(Number(event.values[row][at].toPrecision(4))), error > 0 && span("note", ` ± ${boundText(error)}`)];
}

export const scoring = {
  ...tensors,
  invitation: "Waiting for something to score",
  hasScoreBars: false,
  takesPhoto: true, // if it takes no text
  textForm: () => ({ action: "Score", takesPairs: true, example: "A warm, funny film.\nToo long, and never funny." }),
  manualOption: () => "tolerance",
  canShow: (model, event) => Boolean(event.values),

  showAnswer(node, view) {
    const { event, row } = view;
    if (!event) return redraw(node);
    const item = (label, at) => element("li", {}, span("name", label), span("figure", valueText(event, row, at)));
    redraw(node, quotation(view), element("ol.values", { "aria-label": "Scores" }, event.labels.map(item)));
  },

  step: ({ event, row }) => ({ reading: [element("b", {}, event.labels[0]), ": ", valueText(event, row, 0)] }),

  columns: ({ event }) => event.labels.map((title, at) => ({ title, cell: (row) => valueText(event, row, at) })),

  record: ({ event }, row) => event.labels.map((label, at) => [`value_${label}`, event.values[row][at]]),
};
