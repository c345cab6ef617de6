// A classifier of texts or of photographs: its labels, with their probabilities.

import { element, redraw, span } from "../common/dom.js";
import { percent } from "../common/format.js";
import { probabilityList } from "../predict/charts.js";
import { decisionOf, ranked } from "../predict/scores.js";
import { errorBarOf, quotation, standing, tensors } from "./tensors.js";

const SHOWN_LABELS = 5;
const MOST_OWN_LABELS = 12;

const FORM = {
  action: "Classify",
  takesPairs: true,
  example: "A warm, funny film.\nToo long, and never funny.\nA small film.",
};
const ZERO_SHOT_FORM = {
  ...FORM,
  example: "I was charged twice for one order.\nThe parcel has still not arrived.",
  labels: "billing, delivery, product quality",
};

const labelNames = ({ model, event }) => (event.labels ?? model.labels).map(String);

const errorOf = (event, row) => errorBarOf(event, row, "probability_error");

export const classification = {
  ...tensors,
  invitation: "Waiting for a text",
  hasScoreBars: false,
  textForm: (model) => (model.zero_shot ? ZERO_SHOT_FORM : FORM),
  manualOption: () => "probability_tolerance",

  explanation({ probability_tolerance: tolerance }) {
    if (tolerance === undefined) return null;
    return `A row goes on until its decision is sure and its probabilities are within ${tolerance}.`;
  },

  canShow: (model, event) => Boolean(event.probabilities && (event.labels ?? model.labels)),

  showAnswer(node, view) {
    const { event, row } = view;
    if (!event) return redraw(node);
    const names = labelNames(view);
    const probabilities = event.probabilities[row];
    const chosen = [event.decisions[row]].flat().map(String);
    const count = Math.max(chosen.length, event.labels ? MOST_OWN_LABELS : SHOWN_LABELS);
    const label = (at) => ({ name: names[at], probability: probabilities[at], isChosen: chosen.includes(names[at]) });
    const likeliest = ranked(probabilities).slice(0, count).map(label);
    redraw(node, quotation(view), probabilityList(likeliest, errorOf(event, row)));
  },

  step(view, first) {
    const { event, row } = view;
    const [best] = ranked(event.probabilities[row]);
    const error = errorOf(event, row);
    const reading = [
      element("b", {}, labelNames(view)[best]),
      ` at ${percent(event.probabilities[row][best])}`,
      error > 0 && span("note", ` ± ${percent(error)}`),
    ];
    // A zero-shot decision is not one between the model's own classes, which the gauge shows.
    return { reading, ...(event.labels ? {} : standing(view, first)) };
  },

  columns: ({ model, event }) => [
    { title: "Decision", cell: (row) => decisionOf(model, event, row) },
    { title: "Probability", cell: (row) => percent(Math.max(...event.probabilities[row])) },
  ],

  record(view, row) {
    const { event } = view;
    const probabilities = labelNames(view).map((name, at) => [`probability_${name}`, event.probabilities[row][at]]);
    return [...probabilities, ...(event.labels ? [] : tensors.record(view, row))];
  },
};

export const imageClassification = { ...classification, invitation: "Waiting for a photograph", takesPhoto: true };
