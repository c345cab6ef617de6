// The queue and the workers. A job's buttons last as long as it is listed, so that no click and no focus is lost.

import { $, element, span } from "../common/dom.js";
import { boundText, bytes, counted } from "../common/format.js";
import { call } from "../common/server.js";

const LISTED = 10;
const MOST_HELD = 30;
const FETCHED = 100; // so that a job which is held in the list can still be kept up to date

const list = $("#queue");
const items = new Map(); // by the job's id

export const isLive = ({ state }) => state === "queued" || state === "running";

export async function fetchQueue(signal) {
  const answers = await Promise.all([call(`v1/jobs?limit=${FETCHED}`, { signal }), call("v1/workers", { signal })]);
  return Object.assign({}, ...answers);
}

/** `controls` are `{followedId, follow(job), cancel(id)}`. */
export function showQueue({ jobs, queued, workers }, controls) {
  $("#waiting").textContent = `${queued} waiting`;
  $("#no-jobs").hidden = jobs.length > 0;
  showJobs(jobs, controls);
  const fastest = Math.max(...workers.map(({ speed }) => speed ?? 0));
  $("#workers").replaceChildren(...workers.map((worker) => workerItem(worker, fastest)));
}

function showJobs(jobs, controls) {
  const listed = jobs.slice(0, LISTED);
  const isHeld = list.matches(":hover, :focus-within"); // while the user aims at a job, none moves and none leaves
  const room = isHeld ? MOST_HELD - items.size : LISTED;
  const added = listed.filter(({ id }) => !items.has(id)).slice(0, room);
  for (const job of added) items.set(job.id, new JobItem(job, controls));

  if (isHeld) list.append(...added.map(({ id }) => items.get(id).node));
  else arrange(listed.map(({ id }) => id));

  const byId = new Map(jobs.map((job) => [job.id, job]));
  for (const [id, item] of items)
    item.update(byId.get(id) ?? { state: "ended", bound: null }, id === controls.followedId);
}

function arrange(ids) {
  for (const id of items.keys()) if (!ids.includes(id)) items.delete(id);
  const nodes = ids.map((id) => items.get(id).node);
  const isInPlace = nodes.length === list.children.length && nodes.every((node, at) => list.children[at] === node);
  if (!isInPlace) list.replaceChildren(...nodes);
}

class JobItem {
  #bound = span("note");
  #state = span("status");
  #follow;
  #cancel;

  constructor({ id, matrix }, { follow, cancel }) {
    const name = span("name", element("code", {}, id.slice(0, 6)), " ", matrix ?? "inline");
    const following = { type: "button", onclick: () => follow({ id, matrix }) };
    const cancelling = { type: "button", "aria-label": `Cancel job ${id.slice(0, 6)}`, onclick: () => cancel(id) };
    this.#follow = element("button.job", following, name, this.#bound, this.#state);
    this.#cancel = element("button", cancelling, "Cancel");
    this.node = element("li", {}, this.#follow, this.#cancel);
  }

  update(job, isFollowed) {
    this.#bound.textContent = job.bound === null ? "" : `± ${boundText(job.bound)}`;
    this.#state.textContent = this.#state.dataset.state = job.state;
    this.#follow.setAttribute("aria-pressed", isFollowed);
    if (!isLive(job) && document.activeElement === this.#cancel) this.#follow.focus({ preventScroll: true });
    this.#cancel.hidden = !isLive(job);
  }
}

function workerItem({ name, state, speed, tasks_done, host }, fastest) {
  const speedText = speed === null ? "speed not measured yet" : `${bytes(speed)}/s`;
  const tag = element("span.status", { "data-state": state }, state);
  return element(
    "li",
    {},
    element("div", {}, element("span.name", { title: host ?? "" }, name), tag),
    element("i.meter", { "--share": speed ? speed / fastest : 0 }),
    span("note", `${speedText}, ${counted(tasks_done, "task")}`),
  );
}
