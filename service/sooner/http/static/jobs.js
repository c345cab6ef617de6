// The job view: submit jobs, follow one of them, and keep the queue fresh.

import { showBounds } from "./bounds.js";
import { $, beat, numbersOf, sleep } from "./dom.js";
import { chosenMatrix, listMatrices, randomNumber, uploadMatrix } from "./matrices.js";
import { showQueue } from "./queue.js";
import { call, events, post } from "./server.js";

const BEAT_MS = 160;
const POLL_MS = { busy: 200, idle: 2000 };
const form = $("#job-form");
let followed = null;
let following = new AbortController();
let wake = () => {};

export async function open(signal) {
  signal.addEventListener("abort", () => following.abort());
  if (followed) follow(followed);
  else showBounds(null, []);
  reporting(listMatrices);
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
      if (seen.length) await beat(BEAT_MS);
      signal.throwIfAborted();
      seen.push(event);
      showBounds(id, seen);
    }
  });
}

const cancel = (id) => reporting(() => call(`v1/jobs/${id}`, { method: "DELETE" }));

/** What is no number is sent as it is, for the server to refuse. */
function vectorFor(matrix) {
  const words = form.elements.vector.value.split(/[\s,;[\]]+/).filter(Boolean);
  if (!words.length) return Array.from({ length: matrix.shape[1] }, randomNumber);
  return words.map((word) => (Number.isFinite(Number(word)) ? Number(word) : word));
}

async function submitJobs(count) {
  const matrix = await chosenMatrix();
  const options = numbersOf(form, "tolerance", "deadline_ms", "busy_deadline_ms");
  const submit = () => call("v1/jobs", post({ matrix: matrix.name, vector: vectorFor(matrix), ...options }));
  const [first] = await Promise.all(Array.from({ length: count }, submit));
  follow(first.id);
}

async function whileBusy(action) {
  if (form.getAttribute("aria-busy") === "true") return;
  form.setAttribute("aria-busy", true);
  $("#job-problem").textContent = "";
  await reporting(action);
  form.setAttribute("aria-busy", false);
}

form.addEventListener("submit", (submit) => {
  submit.preventDefault();
  whileBusy(() => submitJobs(Number(submit.submitter?.value ?? 1)));
});

form.elements.file.addEventListener("change", async ({ target }) => {
  if (target.files.length) await whileBusy(() => uploadMatrix(target.files[0]));
  target.value = "";
});
