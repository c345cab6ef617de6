// One job: its bound, shrinking with each resolution, and its whole result.

import { $, element, showVerdict, span, tableRow } from "../common/dom.js";
import { downloadCsv } from "../common/files.js";
import { boundText, counted, digitsWithin, duration, grouped, sentences } from "../common/format.js";
import { PagedTable } from "../common/table.js";

const DECADES = 8; // the length of a bar, unless the bounds span more
const HEADLINES = {
  exact: "Exact",
  settled: "Within the tolerance",
  max_resolution: "Out of digits",
  deadline: "The deadline came",
  cancelled: "Cancelled",
  failed: "Failed",
};

const verdict = $("#job-verdict");
const scroller = $("#job-card .scroll");
const entries = new PagedTable($("#job-result"), "The result’s entries");
let finished = null; // the job whose result is shown, and its final event

function showOnly(content) {
  showSteps([]);
  showResult(null);
  showVerdict(verdict, content);
}

export const showNoJob = () =>
  showOnly({ badge: "?", headline: "No job yet", detail: "Submit one, or pick one from the queue." });

export const showSubmitting = () =>
  showOnly({ badge: "…", headline: "Submitting", detail: "A large matrix takes a while to store.", isBusy: true });

export const showLostJob = (cause) =>
  showOnly({ badge: "×", headline: "The job cannot be followed", detail: cause, reason: "failed" });

export function showJob(job, events, { isReconnecting = false } = {}) {
  const last = events.at(-1);
  const outcome = outcomeOf(job, last);
  showVerdict(verdict, isReconnecting ? { ...outcome, headline: "Reconnecting…", reason: "waiting" } : outcome);
  showSteps(events);
  showResult(last?.final && last.result ? { job, event: last } : null);
}

function outcomeOf({ id, matrix }, last) {
  const subject = `Job ${id.slice(0, 6)}, on ${matrix ? `“${matrix}”` : "a matrix of its own"}.`;
  if (!last) return { badge: "…", headline: "Waiting for the first resolution", detail: subject, isBusy: true };
  const promise = last.bound !== null && `Every entry is within ${boundText(last.bound)} of the true product.`;
  return {
    badge: last.exact ? "=" : last.result ? "≈" : "×",
    headline: `${HEADLINES[last.reason] ?? "Running"}, at resolution ${last.resolution} of ${last.resolutions}`,
    detail: sentences(subject, last.detail ?? sentences(promise, `${duration(last.elapsed_ms)} since it arrived.`)),
    reason: last.reason,
    isBusy: !last.final,
  };
}

function showSteps(events) {
  // A job that is cut short repeats its last resolution.
  const steps = events.filter((event, at) => event.bound !== null && event.resolution !== events[at - 1]?.resolution);
  const decades = steps.filter(({ bound }) => bound > 0).map(({ bound }) => Math.log10(bound));
  const top = Math.max(...decades);
  const length = Math.max(DECADES, top - Math.min(...decades) + 0.5);
  const step = ({ resolution, bound, result, elapsed_ms }) => {
    const bar = element("i.meter", { "--share": bound ? 1 + (Math.log10(bound) - top) / length : 0 });
    return tableRow([resolution, bar, `± ${boundText(bound)}`, entry(result[0], bound), duration(elapsed_ms)]);
  };
  $("#bounds tbody").replaceChildren(...steps.map(step));
  scroller.scrollTop = scroller.scrollHeight; // to the newest
}

/** Emphasises the digits that the bound proves. */
function entry(value, bound) {
  const text = digitsWithin(value, bound);
  if (!bound) return element("b", {}, text);
  const digits = text.replace(/e.*|\D/g, "").replace(/^0+/, "").length || 1;
  const [low, high] = [value - bound, value + bound].map((number) => number.toPrecision(digits));
  let sure = 0;
  while (sure < text.length && low[sure] === high[sure]) sure++;
  if (bound >= Math.abs(value) || text.includes("e")) sure = 0;
  return [element("b", {}, text.slice(0, sure)), span("note", text.slice(sure))];
}

function showResult(outcome) {
  finished = outcome;
  $("#job-result").hidden = !outcome;
  if (!outcome) return;
  const { result, bound } = outcome.event;
  $("#job-result h2 .note").textContent = `${counted(result.length, "entry", "entries")}, each ± ${boundText(bound)}`;
  entries.goTo(0);
  entries.show(["Row", "Value"], result.length, (row) => tableRow([grouped(row), entry(result[row], bound)]));
}

$("#job-download").addEventListener("click", () => {
  const { result, bound } = finished.event;
  downloadCsv(`job-${finished.job.id}`, [
    ["row", "value", "bound"],
    ...result.map((value, row) => [row, value, bound]),
  ]);
});
