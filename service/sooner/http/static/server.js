// Calls to the server. Paths are relative, so the page also works under a proxy's prefix.

const KEY_ITEM = "sooner-key";
let key = remembered();
let whenUnauthorized = () => {};

function remembered() {
  try {
    return sessionStorage.getItem(KEY_ITEM) ?? "";
  } catch {
    return ""; // storage is blocked
  }
}

export function useKey(text) {
  // A header holds bytes, one to a character.
  key = String.fromCharCode(...new TextEncoder().encode(text.trim()));
  try {
    sessionStorage.setItem(KEY_ITEM, key);
  } catch {
    // it then lasts until the page is reloaded
  }
}

export function onUnauthorized(listener) {
  whenUnauthorized = listener;
}

async function send(path, { headers, ...options } = {}) {
  let response;
  try {
    response = await fetch(path, { ...options, headers: { ...headers, ...(key && { "x-api-key": key }) } });
  } catch (error) {
    throw error.name === "AbortError" ? error : new Error("The server cannot be reached.");
  }
  if (response.ok) return response;
  if (response.status === 401) whenUnauthorized(Boolean(key));
  const refusal = await response.json().catch(() => ({}));
  throw Object.assign(new Error(refusal.error ?? `The server answered ${response.status}.`), { code: refusal.code });
}

export const call = async (path, options) => (await send(path, options)).json();

export function post(value) {
  return { method: "POST", body: JSON.stringify(value), headers: { "content-type": "application/json" } };
}

export const modelPath = (name) => `v1/models/${encodeURIComponent(name)}`;

/** Server-sent events, to the final one. EventSource can send neither a body nor a key. */
export async function* events(path, options) {
  const reader = (await send(path, options)).body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk; !(chunk = await reader.read()).done;) {
    const lines = chunk.value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop();
    for (const line of lines.filter((text) => text.startsWith("data:"))) {
      const event = JSON.parse(line.slice("data:".length));
      if (event.error) throw new Error(event.error);
      yield event;
      if (event.final) return;
    }
  }
  throw new Error("The stream ended before its final event.");
}

const MEDIA_TYPES = {
  csv: "text/csv",
  tsv: "text/tab-separated-values",
  json: "application/json",
  jsonl: "application/jsonl",
  npy: "application/x-npy",
  npz: "application/x-npz",
};

/** By the file's name, since browsers know few of these types and call a CSV file a spreadsheet. */
export function fileBody(file) {
  const type = MEDIA_TYPES[file.name.split(".").pop().toLowerCase()] ?? "application/octet-stream";
  return { body: file, headers: { "content-type": type } };
}
