// Pictures of an answer: its place against the gray zone, and its scores or probabilities with their error bar.

import { element, span } from "../common/dom.js";
import { percent, short } from "../common/format.js";

const clamp = (value) => Math.min(1, Math.max(0, value));

/** `halfRange` is the half length of the line. */
export function gauge({ sides, tie, at, zone }, halfRange) {
  const place = (value) => clamp(0.5 + value / (2 * halfRange));
  const band = zone && element("i.zone", { "--from": place(zone[0]), "--to": place(zone[1]) });
  const isWide = zone && place(zone[1]) - place(zone[0]) > 0.25;
  return element(
    "div.gauge",
    { "aria-hidden": true },
    span(at <= 0 ? "side.leads" : "side", sides[0]),
    element(
      "div.track",
      {},
      band,
      element("i.tie"),
      element("i.dot", { "--at": place(at) }),
      span("caption", isWide ? "gray zone" : tie),
    ),
    span(at > 0 ? "side.leads" : "side", sides[1]),
  );
}

export function scoreBars(scores, errorBar, areProbabilities) {
  const values = scores.map(({ value }) => value);
  if (values.some((value) => typeof value !== "number")) return span("plain", values.map(short).join(", "));
  const [low, high] = areProbabilities ? [0, 1] : [Math.min(0, ...values), Math.max(0, ...values)];
  const place = (value) => clamp((value - low) / (high - low || 1));
  const top = Math.max(...values);
  const column = ({ label, value }) => {
    const whisker = { "--from": place(value - errorBar), "--to": place(value + errorBar) };
    const bar = { "--from": place(Math.min(value, 0)), "--to": place(Math.max(value, 0)) };
    const marks = [element("i.bar", bar), value === top && errorBar > 0 && element("i.whisker", whisker)];
    return element(
      value === top ? "div.top" : "div",
      { title: `${label}: ${value}` },
      span("plot", marks),
      span("label", label),
    );
  };
  const reading = scores.map(({ label, value }) => `${label}: ${short(value)}`).join(", ");
  return element("div.scores", { role: "img", "aria-label": `Scores. ${reading}` }, scores.map(column));
}

/** A filled share of a line, with the range from `low` to `high` marked on it. All three are from 0 to 1. */
export function rangeBar({ value, low, high }) {
  const range = high > low && element("i.range", { "--from": clamp(low), "--to": clamp(high) });
  return element("span.range-bar", { "aria-hidden": true }, element("i.fill", { "--to": clamp(value) }), range);
}

/** `labels` are `{name, probability, isChosen}`. */
export function probabilityList(labels, error) {
  const item = ({ name, probability, isChosen }) =>
    element(
      isChosen ? "li.chosen" : "li",
      {},
      element("span.name", { title: name }, name),
      rangeBar({ value: probability, low: probability - error, high: probability + error }),
      span("figure", percent(probability)),
    );
  return element("ol.probabilities", { "aria-label": "Probabilities" }, labels.map(item));
}
