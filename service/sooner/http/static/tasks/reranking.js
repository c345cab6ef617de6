// A reranker: a query, and its passages moving into order, each with its error bar.

import { element, redraw, shownText, span } from "../common/dom.js";
import { counted, grouped } from "../common/format.js";
import { prefersLessMotion } from "../common/timing.js";
import { rangeBar } from "../predict/charts.js";
import { stateOf } from "../predict/scores.js";
import { tensors } from "./tensors.js";

const SHOWN = 10;
const MOVE_MS = 400;
const FORM = {
  action: "Rank",
  title: "Passages, one a line",
  query: "Why is the sky blue?",
  example: [
    "Blue whales are the largest animals.",
    "The sky turns red at sunset.",
    "Air scatters blue light most, so the sky looks blue.",
    "The sea is blue because water absorbs red light.",
    "Rayleigh scattering gives the sky its blue colour.",
  ].join("\n"),
};

/** The documents, best first. A model's `top_n` setting leaves some out of `ranking`; they follow by score. */
function orderOf(event) {
  const ranked = new Set(event.ranking);
  const others = [...event.scores.keys()].filter((row) => !ranked.has(row));
  return [...event.ranking, ...others.sort((a, b) => event.scores[b] - event.scores[a])];
}

const places = new WeakMap();

function placeOf(event, row) {
  if (!places.has(event)) places.set(event, new Map(orderOf(event).map((each, place) => [each, place + 1])));
  return places.get(event).get(row);
}

function scoreText(event, row) {
  const error = event.score_errors?.[row];
  const bar = error ? ` ± ${(Math.ceil(error * 100) / 100).toFixed(2)}` : stateOf(event, row) === "exact" && " exact";
  return [event.scores[row].toFixed(2), bar && span("note", bar)];
}

/** From a score to its share of the bar. It is one scale for all resolutions, so that the bars are seen to narrow. */
function scaleOf(first, rows) {
  const ends = rows.flatMap((row) =>
    [-1, 1].map((side) => first.scores[row] + side * (first.score_errors?.[row] ?? 0)),
  );
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const margin = (high - low) * 0.04 || 1;
  return (score) => (score - low + margin) / (high - low + 2 * margin);
}

function passages({ input, events, event }) {
  const text = (row) => element("span.passage", { title: input.texts[row] }, shownText(input.texts[row]));
  if (!event) {
    const unranked = (row) => element("li", { "data-row": row }, span("place"), text(row), rangeBar({ value: 0 }));
    return [...input.texts.keys()].slice(0, SHOWN).map(unranked);
  }
  const rows = orderOf(event).slice(0, SHOWN);
  const share = scaleOf(events[0], rows);
  return rows.map((row, place) => {
    const [score, error] = [event.scores[row], event.score_errors?.[row] ?? 0];
    const bar = rangeBar({ value: share(score), low: share(score - error), high: share(score + error) });
    const parts = [span("place", String(place + 1)), text(row), bar, span("figure", scoreText(event, row))];
    return element("li", { "data-row": row, "data-state": stateOf(event, row) }, parts);
  });
}

const topsOf = (node) =>
  new Map([...node.querySelectorAll("[data-row]")].map((item) => [item.dataset.row, item.offsetTop]));

function slideFrom(before, node) {
  for (const item of node.querySelectorAll("[data-row]")) {
    const distance = before.get(item.dataset.row) - item.offsetTop;
    if (distance) item.animate({ translate: [`0 ${distance}px`, "0 0"] }, { duration: MOVE_MS, easing: "ease-in-out" });
  }
}

export const reranking = {
  ...tensors,
  invitation: "Waiting for a query and its passages",
  hasScoreBars: false,
  judgesRowsTogether: true,
  textForm: () => FORM,
  manualOption: () => "exact_top",

  explanation(rule) {
    const count = rule.exact_top || rule.top_n;
    return `A passage goes on while its error bar leaves ${count ? `the best ${count}` : "any place"} in doubt.`;
  },

  showAnswer(node, view) {
    const { input, status, event } = view;
    if (!event && !(input && status.isBusy)) return redraw(node);
    const before = topsOf(node);
    const rest = input.texts.length - SHOWN;
    const list = element("ol.passages", { "aria-label": "Passages, best first" }, passages(view));
    const more = rest > 0 && element("p.note", {}, `${grouped(rest)} more are in the table below.`);
    redraw(node, element("p.quotation", {}, input.question), list, more);
    if (!prefersLessMotion()) slideFrom(before, node);
  },

  badge: () => null,

  headline({ event }) {
    const exact = event.row_resolutions.filter((resolution) => resolution === event.resolutions).length;
    const needed = `${grouped(exact)} of ${counted(event.scores.length, "passage")}`;
    return event.reason === "settled" && exact ? `Settled: ${needed} needed an exact score` : null;
  },

  remarks: ({ event }, first) =>
    String(orderOf(event)) !== String(orderOf(first)) && "More precision changed the order.",

  step({ event }) {
    const scored = event.row_resolutions.filter((resolution) => resolution === event.resolution).length;
    const doubtful = event.unsettled?.length ?? 0;
    const why = event.score_errors ? "too close to call" : "without an error bar";
    const whyItGoesOn = doubtful ? `${grouped(doubtful)} ${why}` : "Goes on";
    return { reading: [element("b", {}, counted(scored, "passage")), " scored"], whyItGoesOn };
  },

  order: ({ event }) => orderOf(event),

  columns: ({ event }) => [
    { title: "Rank", cell: (row) => grouped(placeOf(event, row)) },
    { title: "Score", cell: (row) => span("figure", scoreText(event, row)) },
  ],

  record: ({ event }, row) => [
    ["rank", placeOf(event, row)],
    ["score", event.scores[row]],
    ["score_error", event.score_errors?.[row] ?? null],
  ],
};
