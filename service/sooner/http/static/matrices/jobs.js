// The job view: submit jobs, follow one of them, and keep the queue fresh.

import { showFailure } from "../common/connection.js";
import { $, showProblem } from "../common/dom.js";
import { numbersOf, onSubmit } from "../common/fields.js";
import { call, events, post, retrying } from "../common/server.js";
import { LatestAction, beforeShowing, sleep } from "../common/timing.js";
import { showJob, showLostJob, showNoJob, showSubmitting } from "./bounds.js";
import { chosenMatrix, offerMatrices, randomNumber, vectorIn, watchMatrices } from "./choice.js";
import { fetchQueue, isLive, showQueue } from "./queue.js";

const EVENT_PAUSE_MS = 160;
const ALL_PAUSES_MS = 1500;
const POLL_MS = { busy: 200, idle: 2000 };
const EXAMPLE = { name: "example", shape: [2048, 1024], values: () => new Float32Array(2048 * 1024).map(randomNumber) };

const form = $("#job-form");
const fields = form.elements;
const problem = $("#job-problem");
const following = new LatestAction();
const submitting = new LatestAction();
let followed = null; // its `id`, and its `matrix`'s name
let isSubmitting = false;
let pollNow = () => {};

export async function open(visit) {
  visit.addEventListener("abort", () => following.abort());
  if (followed) follow(followed);
  else if (!isSubmitting) showNoJob();
  watchMatrices(visit);
  while (!visit.aborted) {
    const woken = new Promise((resolve) => (pollNow = resolve));
    const isBusy = !document.hidden && (await refreshQueue(visit));
    await Promise.race([woken, sleep(isBusy ? POLL_MS.busy : POLL_MS.idle)]);
  }
}

/** Resolves to whether any job has yet to end. */
async function refreshQueue(signal) {
  try {
    const queue = await fetchQueue(signal);
    await beforeShowing(signal);
    showQueue(queue, { followedId: followed?.id, follow, cancel });
    return queue.jobs.some(isLive);
  } catch {
    $("#waiting").textContent = "not up to date"; // the banner has the cause
    return false;
  }
}

async function reporting(action) {
  try {
    await action();
  } catch (error) {
    if (error.name !== "AbortError") showFailure(problem, error);
  }
  pollNow();
}

/** One job at a time: a browser opens only six connections to a server. Only a new job's events are spaced out. */
async function follow(job, isNewJob = false) {
  const signal = following.begin();
  let shown = [];
  followed = job;
  showJob(job, shown);
  pollNow();

  // From the first event each time: a server that was killed may have had fewer on disk than it had sent.
  async function readEvents() {
    const seen = [];
    const stream = events(`v1/jobs/${job.id}/events`, { signal, onOpen: () => showJob(job, shown) });
    for await (const event of stream) {
      const isNew = seen.length >= shown.length;
      const pauseMs = Math.min(EVENT_PAUSE_MS, ALL_PAUSES_MS / event.resolutions);
      await beforeShowing(signal, isNewJob && isNew && seen.length ? pauseMs : 0);
      seen.push(event);
      if (isNew || event.final) shown = [...seen];
      showJob(job, shown);
    }
  }

  try {
    const onWait = () => showJob(job, shown, { isReconnecting: true });
    await retrying(readEvents, { signal, onWait, alsoAfter: ["disconnected"] });
  } catch (error) {
    if (!signal.aborted) showLostJob(error.message);
  }
  pollNow();
}

function cancel(id) {
  showProblem(problem, "");
  reporting(() => call(`v1/jobs/${id}`, { method: "DELETE" }));
}

/** Every submit is sent, and the latest is followed. */
async function submitJobs(count, signal) {
  const pasted = fields.vector.value;
  const options = numbersOf(form, "tolerance", "deadline_ms", "busy_deadline_ms");
  const matrix = await chosenMatrix(fields.matrix);
  const typed = await vectorIn(pasted);
  const submit = () => {
    const vector = typed ?? Array.from({ length: matrix.shape[1] }, randomNumber);
    return call("v1/jobs", post({ matrix: matrix.name, vector, ...options }));
  };
  const outcomes = await Promise.allSettled(Array.from({ length: count }, submit));
  const accepted = outcomes.flatMap(({ value }) => value ?? []);
  if (accepted.length && !signal.aborted) follow({ id: accepted[0].id, matrix: matrix.name }, true);
  const refusal = outcomes.find(({ reason }) => reason)?.reason;
  if (refusal && accepted.length) {
    throw new Error(`The server accepted ${accepted.length} of the ${count} jobs. Of the others: ${refusal.message}`);
  }
  if (refusal) throw refusal;
}

onSubmit(form, async ({ submitter }) => {
  const signal = submitting.begin();
  following.abort();
  [followed, isSubmitting] = [null, true];
  showProblem(problem, "");
  showSubmitting();
  await reporting(() => submitJobs(Number(submitter?.value ?? 1), signal));
  if (signal.aborted) return;
  isSubmitting = false;
  if (!followed) showNoJob();
});

offerMatrices({ form, select: fields.matrix, note: $("#job-upload"), problem, example: EXAMPLE });
