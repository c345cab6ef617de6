// Calls to the server. Paths are relative, so the page also works under a proxy's prefix.

import { checkConnection, watchRequest } from "./connection.js";
import { checkUnchanged } from "./files.js";
import { remember, remembered } from "./storage.js";
import { sleep } from "./timing.js";

const RETRY_MS = 1000;
const PASSING_FAULTS = ["unreachable", "not_ready", "shutting_down", "queue_full"];
const GATEWAY_STATUSES = [502, 503, 504];

let key = remembered("key", "");
let whenUnauthorized = () => {};

export function useKey(text) {
  // A header holds bytes, one to a character.
  key = String.fromCharCode(...new TextEncoder().encode(text.trim()));
  remember("key", key);
}

export function onUnauthorized(listener) {
  whenUnauthorized = listener;
}

const failure = (message, code) => Object.assign(new Error(message), { code });

/** A browser gives the same error whatever broke a request, so the cause has to be looked for. */
async function explained(error, body) {
  if (error.name === "AbortError") return error;
  if (body instanceof File) await checkUnchanged(body);
  if ((await checkConnection()) === "unreachable") return failure("The server cannot be reached.", "unreachable");
  const hint = body ? " The request may be too large for the server, or for a proxy before it." : "";
  return failure(`The connection was closed before the answer came.${hint}`, "disconnected");
}

async function send(path, { headers, ...options } = {}) {
  let response;
  try {
    response = await fetch(path, { ...options, headers: { ...headers, ...(key && { "x-api-key": key }) } });
  } catch (error) {
    throw await explained(error, options.body);
  }
  if (response.ok) return response;
  if (response.status === 401) whenUnauthorized(Boolean(key));
  const refusal = await response.json().catch(() => ({}));
  if (refusal.code) throw failure(refusal.error, refusal.code);
  const isDown = GATEWAY_STATUSES.includes(response.status);
  throw failure(`A proxy answered ${response.status} ${response.statusText}.`, isDown ? "unreachable" : "proxy");
}

export async function call(path, options) {
  const ended = watchRequest();
  try {
    const response = await send(path, options);
    return await response.json().catch(async (error) => Promise.reject(await explained(error)));
  } finally {
    ended();
  }
}

/** Server-sent events, to the final one. EventSource can send neither a body nor a key. */
export async function* events(path, { onOpen = () => {}, ...options }) {
  const ended = watchRequest();
  try {
    const response = await send(path, options);
    onOpen();
    for await (const line of linesOf(response)) {
      if (!line.startsWith("data:")) continue;
      const event = JSON.parse(line.slice("data:".length));
      if (event.error) throw failure(event.error, event.code);
      yield event;
      if (event.final) return;
    }
    throw await explained(new Error("no final event"));
  } finally {
    ended();
  }
}

async function* linesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (true) {
    const chunk = await reader.read().catch(async (error) => Promise.reject(await explained(error)));
    if (chunk.done) return;
    const lines = chunk.value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop();
    yield* lines;
  }
}

/** Repeats `action` for as long as the server is away, loading or busy. `onWait` is told of each such error. */
export async function retrying(action, { signal, onWait = () => {}, alsoAfter = [] }) {
  while (true) {
    try {
      return await action();
    } catch (error) {
      signal.throwIfAborted();
      if (![...PASSING_FAULTS, ...alsoAfter].includes(error.code)) throw error;
      onWait(error);
      await sleep(RETRY_MS);
      signal.throwIfAborted();
    }
  }
}

/** The verdict to show while `retrying` waits after this error. */
export function waitingVerdict({ code }) {
  const headlines = { queue_full: "The server is busy", not_ready: "The server is loading its models" };
  const headline = headlines[code] ?? "Waiting for the server";
  return { badge: "…", headline, detail: "Trying again every second.", reason: "waiting", isBusy: true };
}

export function post(value) {
  return { method: "POST", body: JSON.stringify(value), headers: { "content-type": "application/json" } };
}

export const modelPath = (name) => `v1/models/${encodeURIComponent(name)}`;
