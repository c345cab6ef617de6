// Every row's latest answer, as a table and as a CSV file.

import { $, counted, element, span } from "./dom.js";
import { decisionOf, outputName, rowCount, rowOf } from "./scores.js";

const MAX_SHOWN_ROWS = 200;
const OUTSIDE = "O"; // the usual tag of a token that is no entity
let shown;
let whenPicked = () => {};

export function onRowPicked(listener) {
  whenPicked = listener;
}

/** `texts` are the request's, where the page knows them. */
export function showResults(model, event, texts, picked) {
  shown = { model, event, texts };
  const rows = event ? rowCount(model, event) : 0;
  $("#results").hidden = rows < (event?.truncated ? 1 : 2);
  if ($("#results").hidden) return;
  const titles = ["Row", texts && "Text", event.decisions && "Decision", "Resolution"].filter(Boolean);
  $("#results thead tr").replaceChildren(...titles.map((title) => element("th", { scope: "col" }, title)));
  const line = (_, row) => {
    const reached = event.row_resolutions[row];
    const going = !event.final && reached === event.resolution;
    const state = going ? "going" : reached === event.resolutions ? "exact" : "settled";
    const pick = { type: "button", "aria-pressed": row === picked, onclick: () => whenPicked(row) };
    const cut = event.truncated?.[row] && span("note", " (cut to the model’s length)");
    const cells = [
      element("button", { ...pick, "aria-label": `Follow row ${row + 1}` }, String(row + 1)),
      texts && [textOf(event, texts[row], row), cut].flat(),
      event.decisions && [decisionOf(model, event, row), !texts && cut],
      span("status", state === "exact" ? "exact" : `${reached} of ${event.resolutions}`),
    ];
    const filled = cells.filter(Boolean).map((cell) => element("td", {}, cell));
    return element("tr", { "data-state": state }, filled);
  };
  const focused = [...$("#results tbody").querySelectorAll("button")].indexOf(document.activeElement);
  $("#results tbody").replaceChildren(...Array.from({ length: Math.min(rows, MAX_SHOWN_ROWS) }, line));
  $("#results tbody").querySelectorAll("button")[focused]?.focus();
  const some = rows > MAX_SHOWN_ROWS ? `the first ${MAX_SHOWN_ROWS} of ` : "";
  $("#results h2 .note").textContent = `${some}${counted(rows, "row")}`;
}

/** A tagger's text, with each run of tokens of one tag marked. Offsets count code points, as Array.from does. */
function textOf(event, text, row) {
  if (Array.isArray(text)) return text.join(" | ");
  if (!event.offsets) return text;
  const runs = [];
  event.offsets[row].forEach(([start, end], token) => {
    const [tag, last] = [String(event.decisions[row][token]), runs.at(-1)];
    if (last && (last.tag === tag || start < last.end)) last.end = end;
    else runs.push({ start, end, tag });
  });
  const characters = Array.from(text);
  const between = (start, end) => characters.slice(start, end).join("");
  const parts = runs.flatMap(({ start, end, tag }, at) => [
    between(runs[at - 1]?.end ?? 0, start),
    tag === OUTSIDE ? between(start, end) : element("mark", {}, between(start, end), element("small", {}, tag)),
  ]);
  return [...parts, between(runs.at(-1)?.end ?? 0)];
}

function csvCell(value) {
  if (typeof value !== "string" && !Array.isArray(value)) return String(value ?? "");
  // A spreadsheet would run a text that starts like a formula.
  const text = Array.isArray(value) ? JSON.stringify(value) : value.replace(/^[=+\-@\t\r]/, "'$&");
  return `"${text.replaceAll('"', '""')}"`;
}

function csv({ model, event, texts }) {
  const name = outputName(model);
  const records = Array.from({ length: rowCount(model, event) }, (_, row) => {
    const [text, text_pair] = [texts?.[row]].flat();
    const byToken = event.truncated && (event.offsets || Array.isArray(event.outputs[name][row][0]));
    const scores = byToken ? [event.outputs[name][row]] : rowOf(model, event.outputs[name], row);
    return {
      row: row + 1,
      text,
      text_pair,
      decision: event.decisions?.[row],
      resolution: event.row_resolutions[row],
      truncated: event.truncated?.[row],
      offsets: event.offsets?.[row],
      ...Object.fromEntries(scores.map((score, at) => [scores.length > 1 ? `${name}_${at}` : name, score])),
    };
  });
  const columns = Object.keys(records[0]).filter((key) => records[0][key] !== undefined);
  const lines = [columns, ...records.map((record) => columns.map((key) => record[key]))];
  return lines.map((cells) => `${cells.map(csvCell).join(",")}\n`).join("");
}

$("#download").addEventListener("click", () => {
  const href = URL.createObjectURL(new Blob(["\ufeff", csv(shown)], { type: "text/csv" }));
  element("a", { href, download: `${shown.model.name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});
