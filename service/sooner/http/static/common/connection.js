// Whether the server is ready, loading or out of reach, and the banner that says so.

import { $, showProblem } from "./dom.js";
import { sleep } from "./timing.js";

const TICK_MS = 1000;
const IDLE_CHECK_MS = 10_000;
const PROBE_TIMEOUT_MS = 3000;
const READY = { state: "ready", banner: "" };
const UNREACHABLE = { state: "unreachable", banner: "The server cannot be reached. Trying again…" };

const openRequests = new Set();
const waitingForChange = [];
let lastCheck = 0;
let known = READY;

async function probe() {
  try {
    const response = await fetch("v2/health/ready", { signal: AbortSignal.timeout(PROBE_TIMEOUT_MS) });
    const { code, error } = await response.json();
    if (response.ok) return READY;
    if (code !== "not_ready") return UNREACHABLE;
    // A server is also not ready while one of its models cannot be served.
    const banner = error.includes("loading") ? "The server is still loading its models…" : `Not ready: ${error}.`;
    return { state: "loading", banner };
  } catch {
    return UNREACHABLE;
  }
}

/** Resolves to "ready", "loading" or "unreachable". */
export async function checkConnection() {
  lastCheck = performance.now();
  const found = await probe();
  if (found.banner !== known.banner) {
    known = found;
    $("#trouble").textContent = found.banner;
    $("#trouble").dataset.connection = found.state;
    for (const resolve of waitingForChange.splice(0)) resolve();
  }
  return found.state;
}

export const connectionChange = () => new Promise((resolve) => waitingForChange.push(resolve));

/** Shows an error. That the server cannot be reached is said only for as long as it is true. */
export async function showFailure(node, { message, code }) {
  showProblem(node, message);
  if (code !== "unreachable") return;
  while (known === UNREACHABLE) await connectionChange();
  if (node.textContent === message) node.textContent = "The server was away when you tried this. It is back: try again.";
}

/** A server that hangs fails no request, so it is probed while any is slow. Returns the call that ends the watch. */
export function watchRequest() {
  const request = { began: performance.now() };
  openRequests.add(request);
  return () => openRequests.delete(request);
}

export async function monitorConnection() {
  while (true) {
    await sleep(TICK_MS);
    const now = performance.now();
    const isAnySlow = [...openRequests].some(({ began }) => now - began > TICK_MS);
    const isDue = known !== READY || isAnySlow || now - lastCheck > IDLE_CHECK_MS;
    if (isDue && !document.hidden) await checkConnection();
  }
}
