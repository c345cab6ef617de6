// The job view: submit jobs, follow one of them, and keep the queue fresh.

import { showBounds } from "./bounds.js";
import { $, pauseBetweenEvents, numbersOf, sleep } from "./dom.js";
import { matrixChoice, randomNumber, vectorIn, whileBusy } from "./matrices.js";
import { showQueue } from "./queue.js";
import { call, events, post } from "./server.js";

const EVENT_PAUSE_MS = 160;
const POLL_MS = { busy: 200, idle: 2000 };
const form = $("#job-form");
const matrices = matrixChoice(form.elements.matrix, {
  name: "example",
  shape: [2048, 1024],
  values: () => new Float32Array(2048 * 1024).map(randomNumber),
});
let followed = null;
let following = new AbortController();
let wake = () => {};

export async function open(signal) {
  signal.addEventListener("abort", () => following.abort());
  if (followed) follow(followed);
  else showBounds(null, []);
  reporting(matrices.list);
  while (!signal.aborted) {
    const woken = new Promise((resolve) => (wake = resolve));
    let busy = false;
    try {
      busy = !document.hidden && (await showQueue(() => followed, follow, cancel));
      if (!signal.aborted) $("#trouble").textContent = "";
    } catch (error) {
      if (!signal.aborted) $("#trouble").textContent = error.message;
    }
    await Promise.race([woken, sleep(busy ? POLL_MS.busy : POLL_MS.idle)]);
  }
}

async function reporting(action) {
  try {
    await action();
  } catch (error) {
    if (error.name !== "AbortError") $("#job-problem").textContent = error.message;
  }
  wake();
}

/** One job at a time: a browser opens only six connections to a server. */
function follow(id) {
  following.abort();
  const { signal } = (following = new AbortController());
  const seen = [];
  showBounds((followed = id), seen);
  wake();
  reporting(async () => {
    for await (const event of events(`v1/jobs/${id}/events`, { signal })) {
      if (seen.length) await pauseBetweenEvents(EVENT_PAUSE_MS);
      signal.throwIfAborted();
      seen.push(event);
      showBounds(id, seen);
    }
  });
}

const cancel = (id) => reporting(() => call(`v1/jobs/${id}`, { method: "DELETE" }));

function vectorFor(matrix) {
  const typed = vectorIn(form.elements.vector.value);
  return typed.length ? typed : Array.from({ length: matrix.shape[1] }, randomNumber);
}

async function submitJobs(count) {
  const matrix = await matrices.chosen();
  const options = numbersOf(form, "tolerance", "deadline_ms", "busy_deadline_ms");
  const submit = () => call("v1/jobs", post({ matrix: matrix.name, vector: vectorFor(matrix), ...options }));
  const [first] = await Promise.all(Array.from({ length: count }, submit));
  follow(first.id);
}

form.addEventListener("submit", (submit) => {
  submit.preventDefault();
  whileBusy(form, () => submitJobs(Number(submit.submitter?.value ?? 1)));
});

form.elements.file.addEventListener("change", async ({ target }) => {
  if (target.files.length) await whileBusy(form, () => matrices.upload(target.files[0]));
  target.value = "";
});
