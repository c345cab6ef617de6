// A tagger: the text, with its entities marked.

import { element, redraw, span } from "../common/dom.js";
import { counted, percent } from "../common/format.js";
import { leastCertainToken } from "../predict/scores.js";
import { standing, tensors } from "./tensors.js";

const EXAMPLE = ["Marie Curie left Warsaw for the Sorbonne.", "The Danube flows through Vienna."];
const HUES = [230, 150, 35, 320, 190, 5, 275, 85];

/** Each kind of entity keeps its colour, from text to text. */
function hueOf(model, label) {
  const kinds = new Set(
    model.labels?.map((tag) => String(tag).replace(/^[BIELSU]-/, "")).filter((kind) => kind !== "O"),
  );
  return HUES[Math.max(0, [...kinds].indexOf(label)) % HUES.length];
}

/** Spans count code points, as Array.from does. */
function markedText({ model, input, event }, row) {
  const characters = Array.from(input.texts[row]);
  const between = (start, end) => characters.slice(start, end).join("");
  const entities = event.entities[row];
  const parts = entities.map(({ label, start, end, score }, at) => {
    const attributes = { "--hue": hueOf(model, label), title: `${label}, ${percent(score)}` };
    return [
      between(entities[at - 1]?.end ?? 0, start),
      element("mark", attributes, between(start, end), element("small", {}, label)),
    ];
  });
  return [parts, between(entities.at(-1)?.end ?? 0)];
}

/** A token may be only a piece of a word. */
function wordAround(text, [start, end]) {
  const characters = Array.from(text);
  const isCased = (at) => /[\p{Lu}\p{Ll}]/u.test(characters[at] ?? ""); // scripts without case may have no spaces
  while (isCased(start) && isCased(start - 1)) start--;
  while (isCased(end - 1) && isCased(end)) end++;
  return characters.slice(start, end).join("");
}

const entityCount = (event, row) => counted(event.entities[row].length, "entity", "entities");

export const tagging = {
  ...tensors,
  invitation: "Waiting for a text",
  hasScoreBars: false,
  markedText,

  textForm: () => ({
    action: "Tag",
    example: EXAMPLE.join("\n"),
  }),

  canShow: (model, event) => Boolean(event.entities),

  showAnswer: (node, view) =>
    redraw(node, view.event && element("p.quotation.tagged", { tabindex: 0 }, markedText(view, view.row))),

  badge: ({ event, row }) => (event.entities[row].length ? entityCount(event, row) : "none"),

  step(view, first) {
    const { model, input, event, row } = view;
    const token = event.offsets[row][leastCertainToken(model, event, row)];
    const reading = [
      element("b", {}, entityCount(event, row)),
      token && span("note", ` · closest call: “${wordAround(input.texts[row], token)}”`),
    ];
    return { reading, ...standing(view, first) };
  },

  columns: ({ event }) => [{ title: "Entities", cell: (row) => String(event.entities[row].length) }],

  record: ({ event }, row) => [
    ["entities", event.entities[row]],
    ["offsets", event.offsets[row]],
  ],
};
