// The answer at each resolution, and why it stopped: for one row, or for all where the task judges them together.

import { $, element, showVerdict, span } from "../common/dom.js";
import { counted, duration, grouped, sentences } from "../common/format.js";
import { rowCount, stateOf } from "./scores.js";

const HEADLINES = {
  going: "Refining, at resolution",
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

/** `view.event` is the latest. With `isArriving`, its step is animated. */
export function showResolutions(task, view, isArriving) {
  const { model, event: latest } = view;
  const { reached, state } = progressOf(task, view);
  const steps = Array.from({ length: model.resolutions }, (_, index) => eventAt(index + 1, task, view));
  const first = steps.find(Boolean);

  const items = steps.map((event, index) => {
    const resolution = index + 1;
    const heading = title(model, resolution, event);
    if (!event)
      return element("li", { "data-state": "empty" }, heading, span("note", whyEmpty(resolution, reached, state)));
    const ending = resolution === reached && ENDINGS[state];
    const { reading, whyItGoesOn = "Goes on", gauge, bars } = task.step({ ...view, event }, first);
    const head = element("div.head", {}, span("reading", reading), span("status", ending || whyItGoesOn));
    const item = element("li", { "data-state": ending ? state : "going" }, heading);
    item.append(element("div.standing", {}, head, gauge), bars ?? "");
    item.classList.toggle("arriving", isArriving && event === latest);
    return item;
  });
  $("#resolutions").classList.toggle("with-bars", Boolean(task.hasScoreBars));
  $("#resolutions").replaceChildren(...items);
  if (latest) showOutcome(task, view, steps, { reached, state });
}

function progressOf(task, { event, row }) {
  if (!event) return { reached: 0, state: "going" };
  if (task.judgesRowsTogether) return { reached: event.resolution, state: event.reason ?? "going" };
  return { reached: event.row_resolutions[row], state: stateOf(event, row) };
}

/** The event that shows this resolution, if there is one. */
function eventAt(resolution, task, { events, row }) {
  if (task.judgesRowsTogether) return events.findLast((event) => event.resolution === resolution);
  return events.find((event) => event.row_resolutions[row] === resolution);
}

function title(model, resolution, event) {
  const bits = model.bits?.[resolution - 1];
  const earlyName = bits ? `${bits} bits` : `${resolution} of ${model.resolutions}`;
  const name = element("strong", {}, resolution === model.resolutions ? "Exact" : earlyName);
  return element("div.title", {}, name, event && span("note", duration(event.elapsed_ms)));
}

function whyEmpty(resolution, reached, state) {
  if (resolution < reached) return "Skipped";
  if (state === "going") return "";
  return state === "settled" ? "Not needed, so not computed" : "Not reached";
}

function showOutcome(task, view, steps, { reached, state }) {
  const { model, event: latest } = view;
  const read = steps.reduce((sum, event, index) => sum + (event ? model.bytes_per_resolution[index] : 0), 0);
  const exact = model.bytes_per_resolution.at(-1);
  const elapsed = (latest.resolution === reached ? latest : steps[reached - 1]).elapsed_ms;
  const isOneOfMany = rowCount(model, latest) > 1 && !task.judgesRowsTogether;
  const detail = sentences(
    `${duration(elapsed)} on the server.`,
    read < exact / 2 && `The planes used are ${Math.round((100 * read) / exact)}% the size of the exact weights.`,
    task.remarks?.(view, steps.find(Boolean)),
    isOneOfMany && tally(latest),
  );
  showVerdict($("#verdict"), {
    badge: task.badge(view) ?? (state === "exact" ? "=" : "≈"),
    headline: task.headline?.(view) ?? `${HEADLINES[state]} ${reached} of ${model.resolutions}`,
    detail,
    reason: state,
    isBusy: !latest.final,
  });
}

function tally({ row_resolutions, resolutions, unsettled, final, error_bar, error_bars, exact }) {
  const counts = new Array(resolutions).fill(0);
  for (const resolution of row_resolutions) counts[resolution - 1]++;
  const parts = counts.flatMap((count, index) => (count ? `${grouped(count)} at resolution ${index + 1}` : []));
  const cutShort = final && unsettled?.length ? `; ${counted(unsettled.length, "row")} cut short` : "";
  return sentences(
    `Rows: ${parts.join(", ")}${cutShort}.`,
    error_bar && !error_bars && !exact && "The error bar is the largest of theirs.",
  );
}
