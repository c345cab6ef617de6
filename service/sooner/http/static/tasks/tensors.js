// Any model: its decision if it has one, and its scores at each resolution.

import { element, shownText, span } from "../common/dom.js";
import { sentences, short } from "../common/format.js";
import { gauge, scoreBars } from "../predict/charts.js";
import {
  decisionOf,
  givesProbabilities,
  outputName,
  rowOf,
  scoresOf,
  shownScores,
  zonePosition,
} from "../predict/scores.js";

export const tensors = {
  invitation: "Waiting for a row",
  hasScoreBars: true,
  textForm: () => ({ action: "Predict", takesPairs: true, example: "A warm, funny film." }),

  manualOption(model) {
    if (model.decision === "argmax") return "margin";
    return model.decision === "threshold" && givesProbabilities(model) ? "gray_zone" : "tolerance";
  },

  canShow: () => true,

  showAnswer: (node) => node.replaceChildren(),

  badge: ({ model, event, row }) => decisionOf(model, event, row),

  remarks({ model, event, row }, first) {
    const judged = model.text ? "each label’s probability" : `“${outputName(model)}”`;
    return sentences(
      model.decision === "threshold" && `Decides whether ${judged} is above ${short(model.threshold)}.`,
      String(event.decisions?.[row]) !== String(first.decisions?.[row]) && "More precision changed the decision.",
    );
  },

  step(view, first) {
    const { model, event, row } = view;
    const scores = shownScores(model, scoresOf(model, event, row));
    const bars = scoreBars(scores, errorBarOf(event, row), givesProbabilities(model));
    return { reading: readingOf(view), ...standing(view, first), bars };
  },

  columns({ model, event }) {
    if (event.decisions) return [{ title: "Decision", cell: (row) => decisionOf(model, event, row) }];
    const cell = (row) => {
      const values = rowOf(model, event.outputs[outputName(model)], row);
      return values.slice(0, 4).map(short).join(", ") + (values.length > 4 ? ", …" : "");
    };
    return [{ title: outputName(model), cell }];
  },

  record({ model, event }, row) {
    return Object.entries(event.outputs).flatMap(([name, values]) => {
      const isByToken = model.text && Array.isArray(values[row]?.[0]);
      return isByToken ? [[name, values[row]]] : numbered(name, rowOf(model, values, row));
    });
  },
};

/** A column for each value. */
export const numbered = (name, values) =>
  values.map((value, at) => [values.length > 1 ? `${name}_${at}` : name, value]);

function readingOf({ model, event, row }) {
  const scores = scoresOf(model, event, row);
  const decision = decisionOf(model, event, row);
  const score = decision === null ? scores[0] : scores.reduce((a, b) => Math.max(a, b), scores[0] ?? 0);
  const shown = (value) => (givesProbabilities(model) ? value?.toFixed(3) : short(value));
  const isNamed = model.decision === "argmax" && decision !== null;
  return [
    isNamed ? [element("b", {}, decision), " at "] : `${outputName(model)}: `,
    shown(score),
    decision === null && scores.length > 1 && ", …",
    errorBarOf(event, row) > 0 && span("note", ` ± ${shown(errorBarOf(event, row))}`),
  ];
}

/** The row's own `error_bar` or `probability_error`, where the event has one for each row; 0 if it has none. */
export function errorBarOf(event, row, field = "error_bar") {
  return event.row_resolutions[row] < event.resolutions ? (event[`${field}s`]?.[row] ?? event[field] ?? 0) : 0;
}

export const quotation = ({ input, row }) => input.texts && element("p.quotation", {}, shownText(input.texts[row]));

/** The row against the gray zone, as a step's `gauge` and `whyItGoesOn`. */
export function standing({ model, event, row, rule }, first) {
  const line = zonePosition(model, event, row, rule);
  if (!line) return {};
  const halfRange = halfRangeOf(model, rule, zonePosition(model, first, row, rule) ?? line);
  return { gauge: gauge(line, halfRange), whyItGoesOn: whyItGoesOn(line, rule) };
}

/** One scale for all resolutions, so that the zone is seen to narrow. For log odds it ignores the sliders. */
function halfRangeOf(model, rule, { at, zone }) {
  const usual = givesProbabilities(model) ? [3, ...((rule.calibrated && zone) || [])] : [1e-9, ...(zone ?? [])];
  return 1.25 * Math.max(...[at, ...usual].map(Math.abs));
}

function whyItGoesOn({ at, zone, isUsualZone }, rule) {
  if (!zone) return "Goes on";
  if (zone[0] <= at && at <= zone[1]) return "In the gray zone: goes on";
  if ("probability_tolerance" in rule) return "Not sharp enough: goes on";
  // The zone that is drawn is that of a row of usual size.
  return isUsualZone ? "Larger input, wider zone: goes on" : "Goes on";
}
