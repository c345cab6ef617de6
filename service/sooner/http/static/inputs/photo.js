// A photograph, chosen or dropped. The server decodes and resizes it.

import { $, element } from "../common/dom.js";
import { fileBody, onFileChosen } from "../common/files.js";

const frame = $("#photo-frame");
let chosen = null;

export const photoSource = () => chosen && (async () => fileBody(chosen));

export function onPhoto(take) {
  onFileChosen($("#photo input"), (file) => {
    chosen = file;
    URL.revokeObjectURL(frame.querySelector("img")?.src);
    const onerror = ({ target }) => target.remove(); // the server says what is wrong with it
    frame.replaceChildren(element("img", { src: URL.createObjectURL(file), alt: file.name, onerror }));
    take(photoSource());
  });
}
