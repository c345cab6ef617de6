// One job's bound, shrinking with each resolution.

import { $, duration, element, short, showVerdict, span } from "./dom.js";

const DECADES = 8; // the length of a bar, unless the bounds span more
const HEADLINES = {
  exact: "Exact",
  settled: "Within the tolerance",
  max_resolution: "Out of digits",
  deadline: "The deadline came",
  cancelled: "Cancelled",
  failed: "Failed",
};

export function showBounds(id, events) {
  // A job that is cut short repeats its last resolution.
  const steps = events.filter((event, at) => event.bound !== null && event.resolution !== events[at - 1]?.resolution);
  const decades = steps.filter(({ bound }) => bound > 0).map(({ bound }) => Math.log10(bound));
  const top = Math.max(...decades);
  const length = Math.max(DECADES, top - Math.min(...decades) + 0.5);
  $("#bounds").hidden = !steps.length;
  $("#bounds tbody").replaceChildren(...steps.map((event) => row(event, 1 + (Math.log10(event.bound) - top) / length)));
  showOutcome(id, events.at(-1));
}

function row({ resolution, bound, result, elapsed_ms }, share) {
  const bar = element("i.meter", { "--share": bound ? share : 0 });
  const cells = [resolution, bar, `± ${short(bound)}`, entry(result[0], bound), duration(elapsed_ms)];
  return element(
    "tr",
    {},
    cells.map((cell) => element("td", {}, cell)),
  );
}

/** Emphasises the digits that the bound proves. */
function entry(value, bound) {
  const [low, text, high] = [value - bound, value, value + bound].map((number) => number.toPrecision(8));
  let sure = 0;
  while (sure < text.length && low[sure] === high[sure]) sure++;
  if (bound >= Math.abs(value) || text.includes("e")) sure = bound ? 0 : text.length;
  return [element("b", {}, text.slice(0, sure)), span("note", text.slice(sure))];
}

function showOutcome(id, last) {
  const verdict = $("#job-verdict");
  verdict.dataset.reason = last?.reason ?? "";
  verdict.setAttribute("aria-busy", Boolean(last && !last.final));
  if (!id) return showVerdict(verdict, "?", "No job yet", "Submit one, or pick one from the queue.");
  if (!last) return showVerdict(verdict, "…", "Waiting for the first resolution", `Job ${id}`);
  const headline = `${HEADLINES[last.reason] ?? "Running"}, at resolution ${last.resolution} of ${last.resolutions}`;
  const promise = last.bound === null ? "" : `Every entry is within ${short(last.bound)} of the true product. `;
  const detail = last.detail ?? `${promise}${duration(last.elapsed_ms)} since it arrived.`;
  showVerdict(verdict, last.exact ? "=" : last.result ? "≈" : "×", headline, detail);
}
