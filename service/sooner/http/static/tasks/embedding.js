// An embedder, dense or sparse: how alike its texts are.

import { element, redraw, shownText, span } from "../common/dom.js";
import { counted, grouped } from "../common/format.js";
import { ranked } from "../predict/scores.js";
import { numbered, tensors } from "./tensors.js";

const OUTPUT = "sentence_embedding";
const USUAL_MIN_COSINE = 0.99; // as in `embed`; `predict` by itself is exact
const COMPARED = 8;
const SHOWN_TERMS = 3;
const EXAMPLE = [
  "How do I reset my password?",
  "I forgot my login details.",
  "When will my parcel arrive?",
  "My order is late.",
  "The cat sleeps in the sun.",
];

const dot = (left, right) => left.reduce((sum, value, at) => sum + value * right[at], 0);

const cosine = (left, right) => dot(left, right) / (Math.sqrt(dot(left, left) * dot(right, right)) || 1);

const vectorsOf = (event) => event.outputs[OUTPUT];

/** `measure(left, right)` compares two rows. */
function similarityTable(texts, measure) {
  if (texts.length < 2) return element("p.note", {}, "Add a second text to compare.");
  const rows = [...texts.keys()].slice(0, COMPARED);
  const cell = (left, right) => {
    if (left === right) return element("td.same", {}, "1");
    const similarity = measure(left, right);
    return element("td", { "--share": Math.max(0, similarity) }, similarity.toFixed(2));
  };
  const line = (row) => {
    const heading = element("th", { scope: "row", title: texts[row] }, span("note", `${row + 1} `), shownText(texts[row]));
    return element("tr", {}, heading, rows.map((other) => cell(row, other)));
  };
  const which = texts.length > COMPARED ? ` of the first ${COMPARED}` : "";
  const numbers = rows.map((row) => element("th", { scope: "col" }, String(row + 1)));
  const head = element("tr", {}, element("th", { scope: "col" }, `Cosine similarity${which}`), numbers);
  const parts = [element("thead", {}, head), element("tbody", {}, rows.map(line))];
  return element("table.similarities", { "--columns": rows.length }, parts);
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
    const vectors = vectorsOf(event);
    redraw(node, similarityTable(input.texts, (left, right) => cosine(vectors[left], vectors[right])));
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

function sparseCosine({ indices, values }, left, right) {
  const weights = new Map(indices[right].map((index, at) => [index, values[right][at]]));
  const matched = indices[left].map((index) => weights.get(index) ?? 0);
  const lengths = Math.sqrt(dot(values[left], values[left]) * dot(values[right], values[right]));
  return dot(values[left], matched) / (lengths || 1);
}

function heaviestTerms({ indices, values }, row) {
  const terms = ranked(values[row]).slice(0, SHOWN_TERMS);
  return terms.map((at) => `${indices[row][at]}: ${values[row][at].toFixed(2)}`).join(", ");
}

export const sparseEmbedding = {
  ...embedding,
  query: {},

  showAnswer: (node, { input, event }) =>
    redraw(node, event && similarityTable(input.texts, (left, right) => sparseCosine(event, left, right))),

  remarks: ({ event }) => `${counted(event.indices.length, "sparse vector")}.`,

  columns: ({ event }) => [
    { title: "Terms", cell: (row) => grouped(event.indices[row].length) },
    { title: "The heaviest, by token id", cell: (row) => heaviestTerms(event, row) },
  ],

  record: ({ event }, row) => [
    ["indices", event.indices[row]],
    ["values", event.values[row]],
  ],
};
