// Every row's latest answer as a table, and the final answers as a CSV file.

import { $, element, shownText, span, tableRow } from "../common/dom.js";
import { downloadCsv } from "../common/files.js";
import { counted } from "../common/format.js";
import { PagedTable } from "../common/table.js";
import { rowCount, stateOf } from "./scores.js";

const STATES = {
  going: "refining",
  settled: "settled",
  deadline: "out of time",
  max_resolution: "capped",
  cancelled: "cancelled",
};

const table = new PagedTable($("#results"), "All rows");
const download = $("#download");
let shown;
let whenPicked = () => {};

export function onRowPicked(listener) {
  whenPicked = listener;
}

export const goToRow = (row) => table.goTo(row);

/** Until the next final event is shown. */
export function forbidDownload() {
  download.disabled = true;
}

export function showResults(task, view) {
  const { model, input, event } = view;
  const rows = event ? rowCount(model, event) : 0;
  const isWorthATable = rows > 1 || (rows === 1 && Boolean(input.texts || input.columns?.length));
  $("#results").hidden = !isWorthATable;
  if (!isWorthATable) return;
  shown = { task, view };
  const columns = columnsOf(task, view);
  const order = task.order?.(view);
  const rowAt = (place) => {
    const row = order ? order[place] : place;
    const cells = columns.map(({ cell }) => cell(row));
    return tableRow(cells, { "data-state": stateOf(event, row) });
  };
  table.show(
    columns.map(({ title }) => title),
    rows,
    rowAt,
  );
  download.disabled = !event.final;
  $("#results h2 .note").textContent = counted(rows, "row") + (event.final ? "" : ", still refining");
}

/** Each is a `title`, and a `cell(row)`. */
function columnsOf(task, view) {
  const { input, event } = view;
  const number = (row) => {
    if (task.judgesRowsTogether) return String(row + 1);
    const pick = { type: "button", "data-key": row, "aria-pressed": row === view.row, onclick: () => whenPicked(row) };
    return element("button", { ...pick, "aria-label": `Follow row ${row + 1}` }, String(row + 1));
  };
  const text = (row) => [
    span("text", (input.texts[row].trim?.() && task.markedText?.(view, row)) || shownText(input.texts[row])),
    !event.entities && event.truncated?.[row] && span("note", "cut to the model’s length"),
  ];
  const status = (row) => {
    const state = stateOf(event, row);
    const place = `${event.row_resolutions[row]} of ${event.resolutions}`;
    return span("status", state === "exact" ? "exact" : `${STATES[state]} at ${place}`);
  };
  const kept = ({ name, values }) => ({ title: name, cell: (row) => span("kept", values[row]) });
  return [
    { title: "Row", cell: number },
    ...(input.texts ? [{ title: "Text", cell: text }] : []),
    ...task.columns(view),
    ...(input.columns ?? []).map(kept),
    { title: "Resolution", cell: status },
  ];
}

/** A row of the file, as `[name, value]` pairs. A value that is undefined has no column. */
function recordOf({ task, view }, row) {
  const { input, event } = view;
  const [text, pair] = [input.texts?.[row]].flat();
  const answer = [
    ["row", row + 1],
    ["text", text],
    ["text_pair", Array.isArray(input.texts?.[0]) ? (pair ?? null) : undefined],
    ["decision", event.decisions?.[row]],
    ["resolution", event.row_resolutions[row]],
    ["state", stateOf(event, row)],
    ["truncated", event.truncated?.[row]],
    ...task.record(view, row),
  ].filter(([, value]) => value !== undefined);
  const isTaken = (name) => answer.some(([own]) => own === name);
  const kept = (input.columns ?? []).map(({ name, values }) => [isTaken(name) ? `input_${name}` : name, values[row]]);
  return [answer[0], ...kept, ...answer.slice(1)];
}

download.addEventListener("click", () => {
  const { model, event } = shown.view;
  const records = Array.from({ length: rowCount(model, event) }, (_, row) => recordOf(shown, row));
  const header = records[0].map(([name]) => name);
  downloadCsv(model.name, [header, ...records.map((record) => record.map(([, value]) => value))]);
});
