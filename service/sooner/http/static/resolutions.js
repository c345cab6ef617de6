// One row's result at each resolution, and why it stopped.

import { gauge, scoreBars } from "./charts.js";
import { $, counted, duration, element, short, showVerdict, span } from "./dom.js";
import {
  decisionOf,
  givesProbabilities,
  outputName,
  rowCount,
  scoresOf,
  shownScores,
  topClassOf,
  zonePosition,
} from "./scores.js";

const HEADLINES = {
  settled: "Settled at resolution",
  exact: "Exact, at resolution",
  deadline: "The deadline came at resolution",
  max_resolution: "Capped at resolution",
  cancelled: "Cancelled at resolution",
};
const ENDINGS = {
  settled: "Settled: stops here",
  exact: "Exact",
  deadline: "Out of time: stops here",
  max_resolution: "Capped: stops here",
  cancelled: "Cancelled",
};

/** `events` are those that have come so far. With `arriving`, the last of them is animated. */
export function showResolutions(model, rule, events, row, arriving = false) {
  const latest = events.at(-1);
  const reached = latest?.row_resolutions[row] ?? 0;
  const reason = latest && reasonFor(latest, reached);
  const steps = Array.from({ length: model.resolutions }, (_, index) => {
    const event = events.find(({ resolution }) => resolution === index + 1 && resolution <= reached);
    return { resolution: index + 1, event, line: event && zonePosition(model, event, row, rule) };
  });
  const halfRange = steps[0].line && halfRangeOf(model, rule, steps[0].line);

  const items = steps.map(({ resolution, event, line }) => {
    if (!event) return emptyStep(model, resolution, reason);
    const ending = resolution === reached && reason;
    const item = element("li", { "data-state": ending || "going" }, title(model, resolution, event));
    item.append(element("div.standing", {}, headOf(model, event, row, line, ending), line && gauge(line, halfRange)));
    item.append(scoreBars(shownScores(model, scoresOf(model, event, row)), event.error_bar, givesProbabilities(model)));
    item.classList.toggle("arriving", arriving && event === latest);
    return item;
  });
  $("#resolutions").replaceChildren(...items);
  showOutcome(model, steps, latest, row, reason);
}

/** One scale for all resolutions, so that the zone is seen to narrow. For log odds it ignores the sliders. */
function halfRangeOf(model, rule, { at, zone }) {
  const usual = givesProbabilities(model) ? [3, ...((rule.calibrated && zone) || [])] : [1e-9, ...(zone ?? [])];
  return 1.25 * Math.max(...[at, ...usual].map(Math.abs));
}

/** A row that has stopped while others went on has settled, whatever ends the request. */
function reasonFor(latest, reached) {
  return reached < latest.resolution ? "settled" : latest.reason;
}

function title(model, resolution, event) {
  const bits = model.bits?.[resolution - 1];
  const name =
    resolution === model.resolutions ? "Exact" : bits ? `${bits} bits` : `${resolution} of ${model.resolutions}`;
  return element("div.title", {}, element("strong", {}, name), event && span("note", duration(event.elapsed_ms)));
}

function emptyStep(model, resolution, reason) {
  const text = !reason ? "" : reason === "settled" ? "Not needed, so not computed" : "Not reached";
  return element("li", { "data-state": "empty" }, title(model, resolution), span("note", text));
}

function headOf(model, event, row, line, ending) {
  const scores = scoresOf(model, event, row);
  const decision = topClassOf(model, event, row);
  const score = decision === null ? scores[0] : scores.reduce((a, b) => Math.max(a, b), scores[0] ?? 0);
  const shown = (value) => (givesProbabilities(model) ? value?.toFixed(3) : short(value));
  const bar = event.error_bar !== null && !event.exact && span("note", ` ± ${shown(event.error_bar)}`);
  const named = model.decision === "argmax" && decision !== null;
  const subject = named ? [element("b", {}, decision), " at "] : `${outputName(model)}: `;
  const reading = span("reading", subject, shown(score), decision === null && scores.length > 1 && ", …", bar);
  return element("div.head", {}, reading, span("status", ending ? ENDINGS[ending] : whyItGoesOn(line)));
}

function whyItGoesOn(line) {
  if (!line?.zone) return "Goes on";
  if (line.zone[0] <= line.at && line.at <= line.zone[1]) return "In the gray zone: goes on";
  // The zone that is drawn is that of a row of usual size.
  return line.isUsualZone ? "Larger input, wider zone: goes on" : "Goes on";
}

function showOutcome(model, steps, latest, row, reason) {
  const verdict = $("#verdict");
  verdict.dataset.reason = reason ?? "";
  verdict.setAttribute("aria-busy", Boolean(latest && !latest.final));
  if (!latest)
    return showVerdict(
      verdict,
      "?",
      "Waiting for a row",
      `${counted(model.resolutions, "resolution")}, on the ${model.kernel} kernel.`,
    );
  const done = steps.filter(({ event }) => event);
  const { event } = done.at(-1);
  const decision = decisionOf(model, event, row);
  const headline = `${reason ? HEADLINES[reason] : "Refining, at resolution"} ${event.resolution} of ${model.resolutions}`;
  const read = done.reduce((sum, { resolution }) => sum + model.bytes_per_resolution[resolution - 1], 0);
  const exact = model.bytes_per_resolution.at(-1);
  const judged = event.truncated ? "each label’s score" : `“${outputName(model)}”`;
  const sentences = [
    `${duration((latest.resolution === event.resolution ? latest : event).elapsed_ms)} on the server.`,
    read < exact / 2 && `The planes used are ${Math.round((100 * read) / exact)}% the size of the exact weights.`,
    model.decision === "threshold" && `Decides whether ${judged} is above ${short(model.threshold)}.`,
    event.offsets && "The steps show the row’s least certain token.",
    String(event.decisions?.[row]) !== String(done[0].event.decisions?.[row]) && "More precision changed the decision.",
    rowCount(model, latest) > 1 && tally(latest),
  ];
  showVerdict(verdict, decision ?? (reason === "exact" ? "=" : "≈"), headline, sentences.filter(Boolean).join(" "));
}

function tally({ row_resolutions, resolutions }) {
  const counts = new Array(resolutions).fill(0);
  for (const resolution of row_resolutions) counts[resolution - 1]++;
  const parts = counts.flatMap((count, index) =>
    count ? `${count.toLocaleString("en")} at resolution ${index + 1}` : [],
  );
  return `Rows: ${parts.join(", ")}. The error bar is the largest of theirs.`;
}
