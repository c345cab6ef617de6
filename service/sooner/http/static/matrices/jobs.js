// The job view: submit jobs, follow one of them, and keep the queue fresh.

import { $, showProblem } from "../common/dom.js";
import { numbersOf, onSubmit } from "../common/fields.js";
import { onFileChosen } from "../common/files.js";
import { call, events, post, retrying } from "../common/server.js";
import { LatestAction, beforeShowing, sleep } from "../common/timing.js";
import { showJob, showLostJob, showNoJob } from "./bounds.js";
import { MatrixChoice, randomNumber, vectorIn } from "./choice.js";
import { fetchQueue, isLive, showQueue } from "./queue.js";

const EVENT_PAUSE_MS = 160;
const POLL_MS = { busy: 200, idle: 2000 };

const form = $("#job-form");
const fields = form.elements;
const matrices = new MatrixChoice(fields.matrix, $("#job-upload"), {
  name: "example",
  shape: [2048, 1024],
  values: () => new Float32Array(2048 * 1024).map(randomNumber),
});
const following = new LatestAction();
const submitting = new LatestAction();
let followed = null; // its `id`, and its `matrix`'s name
let pollNow = () => {};

export async function open(visit) {
  visit.addEventListener("abort", () => following.abort());
  if (followed) follow(followed);
  else showNoJob();
  reporting(() => retrying(() => matrices.refresh(), { signal: visit }));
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
    if (error.name !== "AbortError") showProblem($("#job-problem"), error.message);
  }
  pollNow();
}

/** One job at a time: a browser opens only six connections to a server. */
async function follow(job) {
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
      await beforeShowing(signal, isNew && seen.length ? EVENT_PAUSE_MS : 0);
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
  showProblem($("#job-problem"), "");
  reporting(() => call(`v1/jobs/${id}`, { method: "DELETE" }));
}

/** Every submit is sent, and the latest is followed. */
async function submitJobs(count, signal) {
  const pasted = fields.vector.value;
  const options = numbersOf(form, "tolerance", "deadline_ms", "busy_deadline_ms");
  const matrix = await matrices.chosen();
  const typed = await vectorIn(pasted);
  const submit = () => {
    const vector = typed ?? Array.from({ length: matrix.shape[1] }, randomNumber);
    return call("v1/jobs", post({ matrix: matrix.name, vector, ...options }));
  };
  const [first] = await Promise.all(Array.from({ length: count }, submit));
  if (!signal.aborted) follow({ id: first.id, matrix: matrix.name });
}

async function whileBusy(work) {
  const signal = submitting.begin();
  showProblem($("#job-problem"), "");
  form.setAttribute("aria-busy", true);
  await reporting(() => work(signal));
  if (!signal.aborted) form.setAttribute("aria-busy", false);
}

onSubmit(form, ({ submitter }) => {
  following.abort();
  followed = null;
  showNoJob();
  whileBusy((signal) => submitJobs(Number(submitter?.value ?? 1), signal));
});

onFileChosen(fields.file, (file) => whileBusy(() => matrices.upload(file)));
