// How each task is shown. A task overrides what it needs of `tensors`, which suits any model.
//
// A `view` is `{model, input, rule, events, event, row}`: the events so far, the one to show, and the followed row.
//
//   invitation                the headline while there is no input
//   takesPhoto, textForm      which controls it has; see inputs/
//   usualOptions(model)       stop options that the page sends unless the user sets others
//   query                     other options that it always sends
//   manualOption(model)       the stop option that "By hand" sets
//   explanation(rule)         when a row goes on, if the usual sentence does not say it
//   judgesRowsTogether        the steps are the whole request's, not one row's
//   canShow(model, event)     whether the event has what the members below read
//   showAnswer(node, view)    the finished answer; `view.event` is undefined before the first one
//   badge, headline, remarks  parts of the verdict
//   step(view, first)         one resolution, as `{reading, whyItGoesOn, gauge, bars}`; `first` is the earliest event
//   columns, markedText       the table of all rows
//   order(view)               its rows, if not in the order of the input
//   record(view, row)         the download's `[name, value]` pairs

import { classification, imageClassification } from "./classification.js";
import { embedding, sparseEmbedding } from "./embedding.js";
import { reranking } from "./reranking.js";
import { scoring } from "./scoring.js";
import { tagging } from "./tagging.js";
import { tensors } from "./tensors.js";

const TASKS = {
  classification,
  tagging,
  embedding,
  reranking,
  scoring,
  "image-classification": imageClassification,
  "sparse-embedding": sparseEmbedding,
};

export const taskOf = (model) => TASKS[model.task] ?? tensors;

/** A model's settings can take its task's finished answer away, which leaves its plain scores. */
export function taskShowing(model, event) {
  const task = taskOf(model);
  return !event || task.canShow(model, event) ? task : tensors;
}
