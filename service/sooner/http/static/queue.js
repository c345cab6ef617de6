// The queue and the workers.

import { $, bytes, counted, element, short, span } from "./dom.js";
import { call } from "./server.js";

const LISTED = 10;
const drawn = new Map();

/** Leaves an unchanged list alone, and keeps the keyboard focus in a changed one. */
function redraw(list, state, items) {
  const json = JSON.stringify(state);
  if (drawn.get(list) === json) return;
  drawn.set(list, json);
  const focused = list.contains(document.activeElement) && document.activeElement.value;
  list.replaceChildren(...items());
  if (focused) [...list.querySelectorAll("button")].find(({ value }) => value === focused)?.focus();
}

/** Resolves to whether any job has yet to end. */
export async function showQueue(followed, follow, cancel) {
  const [{ jobs, queued }, { workers }] = await Promise.all([call(`v1/jobs?limit=${LISTED}`), call("v1/workers")]);
  $("#waiting").textContent = `${queued} waiting`;
  redraw($("#queue"), [jobs, followed()], () =>
    jobs.length
      ? jobs.map((job) => jobItem(job, job.id === followed(), follow, cancel))
      : [element("li.note", {}, "No jobs.")],
  );
  const fastest = Math.max(...workers.map(({ speed }) => speed ?? 0));
  redraw($("#workers"), workers, () => workers.map((worker) => workerItem(worker, fastest)));
  return jobs.some(isLive);
}

const isLive = ({ state }) => state === "queued" || state === "running";
const stateTag = (state) => element("span.status", { "data-state": state }, state);

function jobItem(job, isFollowed, follow, cancel) {
  const { id, state, matrix, bound } = job;
  const attributes = { type: "button", value: id, "aria-pressed": isFollowed, onclick: () => follow(id) };
  const name = span("name", element("code", {}, id.slice(0, 6)), " ", matrix ?? "inline");
  const show = element(
    "button.job",
    attributes,
    name,
    bound !== null && span("note", `± ${short(bound)}`),
    stateTag(state),
  );
  const cancelling = {
    type: "button",
    value: id,
    "aria-label": `Cancel job ${id.slice(0, 6)}`,
    onclick: () => cancel(id),
  };
  return element("li", {}, show, isLive(job) && element("button", cancelling, "Cancel"));
}

function workerItem({ name, state, speed, tasks_done, host }, fastest) {
  const speedText = speed === null ? "speed not measured yet" : `${bytes(speed)}/s`;
  return element(
    "li",
    {},
    element("div", {}, element("span.name", { title: host ?? "" }, name), stateTag(state)),
    element("i.meter", { "--share": speed ? speed / fastest : 0 }),
    span("note", `${speedText}, ${counted(tasks_done, "task")}`),
  );
}
