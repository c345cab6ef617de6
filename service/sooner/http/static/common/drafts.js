// What the user has put into a form, kept apart for each of its uses.

import { remember, remembered } from "./storage.js";

export class Drafts {
  #form;
  #upload;
  #name;
  #files = new Map();

  /** `upload` is the form's `FileField`. A file lasts only until the page is reloaded. */
  constructor(form, upload) {
    this.#form = form;
    this.#upload = upload;
    form.addEventListener("input", ({ target }) => target.type !== "file" && this.keep(target));
  }

  keep({ name, type, value, checked }) {
    remember(this.#name, { ...remembered(this.#name, {}), [name]: type === "checkbox" ? checked : value });
  }

  /** Fills the form with what was typed for this use. Fields that were never touched get their `examples`. */
  switchTo(use, examples = {}) {
    this.#files.set(this.#name, this.#upload.file);
    this.#name = `${this.#form.id}-${use}`;
    this.#form.reset();
    this.#upload.use(this.#files.get(this.#name));
    for (const [name, value] of Object.entries({ ...examples, ...remembered(this.#name, {}) })) {
      this.#form.elements[name][typeof value === "boolean" ? "checked" : "value"] = value ?? "";
    }
  }
}
