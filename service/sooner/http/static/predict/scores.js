// Reading one row out of an event: its scores, its decision, and where it stands against the gray zone.

import { short } from "../common/format.js";

const MAX_SCORES = 10;
const MIN_PROBABILITY = 1e-7; // the least distance from 1 that float32 can show

const logOdds = (p) => Math.log(Math.max(p, MIN_PROBABILITY) / Math.max(1 - p, MIN_PROBABILITY));

function flatten(value) {
  return value !== null && typeof value === "object" ? Object.values(value).flatMap(flatten) : [value];
}

export const givesProbabilities = ({ link }) => link === "softmax" || link === "sigmoid";

export const outputName = (model) => model.decision_outputs[0] ?? model.outputs[0].name;

/** A model whose rows affect each other answers a request as a whole, which is then shown as one row. */
export const rowCount = (model, event) => (hasRows(model) ? event.row_resolutions.length : 1);

const hasRows = (model) => model.independent_rows || Boolean(model.text);

/** One of "exact", "settled" and "going"; or why the request ended while this row was still in doubt. */
export function stateOf(event, row) {
  if (event.row_resolutions[row] === event.resolutions) return "exact";
  if (!unsettledIn(event).has(row)) return "settled";
  return event.final ? event.reason : "going";
}

const unsettledSets = new WeakMap();

function unsettledIn(event) {
  if (!unsettledSets.has(event)) unsettledSets.set(event, new Set(event.unsettled));
  return unsettledSets.get(event);
}

export const rowOf = (model, values, row) => flatten(hasRows(model) ? (values?.[row] ?? []) : values);

/** A tagger's row stops when this one is settled. It is undefined in a row without tokens. */
export function leastCertainToken(model, event, row) {
  const margins = event.outputs[outputName(model)][row].map((scores) => {
    const [best, second] = ranked(scores);
    return scores[best] - scores[second];
  });
  return ranked(margins).at(-1);
}

/** For a tagger, those of the row's least certain token. */
export function scoresOf(model, event, row) {
  const values = event.outputs[outputName(model)];
  return event.offsets ? (values[row][leastCertainToken(model, event, row)] ?? []) : rowOf(model, values, row);
}

export function decisionOf(model, event, row) {
  if (event.decisions === null) return null;
  const decisions = rowOf(model, event.decisions, row);
  if (!decisions.length) return "none";
  if (decisions.length > 1) return decisions.slice(0, 4).join(", ") + (decisions.length > 4 ? " …" : "");
  const isYesOrNo = model.decision === "threshold" && typeof decisions[0] === "number" && !model.labels;
  return String(isYesOrNo ? ["no", "yes"][decisions[0]] : decisions[0]);
}

export const ranked = (scores) => [...scores.keys()].sort((a, b) => scores[b] - scores[a]);

/** The scores to show: the highest of a classifier's, in their own order, or the first of any other model's. */
export function shownScores(model, scores) {
  const chosen = (model.decision === "value" ? [...scores.keys()] : ranked(scores)).slice(0, MAX_SCORES);
  const label = (at) => (scores.length === 1 ? outputName(model) : String(model.labels?.[at] ?? at));
  return chosen.sort((a, b) => a - b).map((at) => ({ label: label(at), value: scores[at] }));
}

/**
 * The row on a line between the two likeliest decisions, with the tie at 0. The line is in scores before the link, as
 * the calibrated zone is. Null where the row holds no single decision.
 */
export function zonePosition(model, event, row, rule) {
  const scores = scoresOf(model, event, row);
  if (event.decisions === null || !scores.length || (event.truncated && model.decision === "threshold")) return null;
  if (!event.offsets && rowOf(model, event.decisions, row).length !== 1) return null;
  if (scores.some((score) => typeof score !== "number")) return null;
  const line = scores.length === 1 ? againstThreshold(model, scores[0], rule) : betweenClasses(model, scores, rule);
  const resolution = event.row_resolutions[row];
  const width = model.calibration.gray_zones?.[resolution - 1];
  if (rule.calibrated && width !== undefined) Object.assign(line, { zone: [-width, width], isUsualZone: true });
  return resolution === event.resolutions ? { ...line, zone: null } : line;
}

function againstThreshold(model, score, rule) {
  const unlink = model.link === "sigmoid" ? logOdds : (value) => value;
  const place = (value) => unlink(value) - unlink(model.threshold);
  const zone = rule.gray_zone ?? ("margin" in rule ? [0.5 - rule.margin / 2, 0.5 + rule.margin / 2] : null);
  const sides = model.labels?.map(String) ?? ["no", "yes"];
  return { sides, tie: short(model.threshold), at: place(score), zone: zone?.map(place) };
}

function betweenClasses(model, scores, rule) {
  const pair = ranked(scores)
    .slice(0, 2)
    .sort((a, b) => a - b);
  const line = { sides: pair.map((at) => String(model.labels?.[at] ?? at)), tie: "tie" };
  const [left, right] = pair.map((at) => scores[at]);
  if (model.link === "identity" || model.link === "log_softmax") {
    return { ...line, at: right - left, zone: "margin" in rule ? [-rule.margin, rule.margin] : null };
  }
  const unlink = model.link === "sigmoid" ? logOdds : (p) => Math.log(Math.max(p, MIN_PROBABILITY ** 2));
  const place = (gap) => unlink((left + right + gap) / 2) - unlink((left + right - gap) / 2);
  const zone = "margin" in rule ? [place(-rule.margin), place(rule.margin)] : rule.gray_zone?.map(logOdds);
  return { ...line, at: unlink(right) - unlink(left), zone };
}
