// An embedder: how alike its texts are.

import { element, redraw, span } from "../common/dom.js";
import { counted, grouped } from "../common/format.js";
import { numbered, tensors } from "./tensors.js";

const OUTPUT = "sentence_embedding";
const USUAL_MIN_COSINE = 0.99; // as in `embed`; `predict` by itself is exact
const COMPARED = 8;
const EXAMPLE = [
  "How do I reset my password?",
  "I forgot my login details.",
  "When will my parcel arrive?",
  "My order is late.",
  "The cat sleeps in the sun.",
];

function cosine(left, right) {
  const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
  return dot(left, right) / (Math.sqrt(dot(left, left) * dot(right, right)) || 1);
}

const vectorsOf = (event) => event.outputs[OUTPUT];

function similarityTable(texts, vectors) {
  const shown = vectors.slice(0, COMPARED);
  const cell = (left, right) => {
    if (left === right) return element("td.same", {}, "1");
    const similarity = cosine(left, right);
    return element("td", { "--share": Math.max(0, similarity) }, similarity.toFixed(2));
  };
  const line = (vector, row) => {
    const heading = element("th", { scope: "row", title: texts[row] }, span("note", `${row + 1} `), String(texts[row]));
    return element(
      "tr",
      {},
      heading,
      shown.map((other) => cell(vector, other)),
    );
  };
  const which = vectors.length > COMPARED ? ` of the first ${COMPARED}` : "";
  const numbers = shown.map((_, row) => element("th", { scope: "col" }, String(row + 1)));
  const head = element("tr", {}, element("th", { scope: "col" }, `Cosine similarity${which}`), numbers);
  return element("table.similarities", {}, element("thead", {}, head), element("tbody", {}, shown.map(line)));
}

export const embedding = {
  ...tensors,
  invitation: "Waiting for texts",
  hasScoreBars: false,
  judgesRowsTogether: true,
  textForm: () => ({ action: "Compare", example: EXAMPLE.join("\n") }),
  usualOptions: (model) => ({ min_cosine: model.defaults.min_cosine ?? USUAL_MIN_COSINE }),
  manualOption: () => "min_cosine",
  explanation: (rule) =>
    `A text goes on until its vector has a cosine of at least ${rule.min_cosine} to the exact one.`,
  query: { outputs: OUTPUT },

  showAnswer(node, { input, event }) {
    if (!event) return redraw(node);
    const isAlone = input.texts.length < 2;
    redraw(
      node,
      isAlone ? element("p.note", {}, "Add a second text to compare.") : similarityTable(input.texts, vectorsOf(event)),
    );
  },

  badge: () => null,

  remarks({ event }) {
    const vectors = vectorsOf(event);
    return `${counted(vectors.length, "vector")} of ${counted(vectors[0].length, "number")}.`;
  },

  step({ event }) {
    const whyItGoesOn = `${grouped(event.unsettled?.length ?? 0)} of ${grouped(event.row_resolutions.length)} go on`;
    if (event.exact) return { reading: "The float32 vectors" };
    if (!event.cosine) return { reading: "No error bar yet", whyItGoesOn };
    const least = (Math.floor(event.cosine * 1e4) / 1e4).toFixed(4);
    return { reading: ["Cosine to the exact vectors: ", element("b", {}, `≥ ${least}`)], whyItGoesOn };
  },

  columns({ event }) {
    const vectors = vectorsOf(event);
    return [{ title: "Similarity to row 1", cell: (row) => cosine(vectors[0], vectors[row]).toFixed(2) }];
  },

  record: ({ event }, row) => numbered(OUTPUT, vectorsOf(event)[row]),
};
