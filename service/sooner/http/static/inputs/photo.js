// A photograph, chosen or dropped. The server decodes and resizes it.

import { $, element } from "../common/dom.js";
import { fileBody, onFileChosen } from "../common/files.js";

const frame = $("#photo-frame");

export function clearPhoto() {
  const image = frame.querySelector("img");
  if (image) URL.revokeObjectURL(image.src);
  frame.replaceChildren();
}

export function onPhoto(take) {
  onFileChosen($("#photo input"), (file) => {
    clearPhoto();
    const onerror = ({ target }) => target.remove(); // the server says what is wrong with it
    frame.append(element("img", { src: URL.createObjectURL(file), alt: file.name, onerror }));
    take(async () => fileBody(file));
  });
}
