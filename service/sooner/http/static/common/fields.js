// Number fields: their values, and a message beside each one that holds a wrong value.

import { element, showProblem } from "./dom.js";

/** A field says what it takes in `data-takes`. With `data-positive` it refuses 0, which `min` cannot express. */
function isWrong(field) {
  return !field.validity.valid || ("positive" in field.dataset && field.valueAsNumber <= 0);
}

const isShown = (field) => !field.closest("[hidden]");

function mark(field) {
  const id = `${field.form.id}-${field.name}-problem`;
  const wrong = isShown(field) && isWrong(field);
  field.setAttribute("aria-invalid", wrong);
  if (!wrong) {
    field.removeAttribute("aria-describedby");
    document.getElementById(id)?.remove();
    return true;
  }
  if (!document.getElementById(id)) field.closest("label").after(element("p.problem", { id, role: "alert" }));
  field.setAttribute("aria-describedby", id);
  showProblem(document.getElementById(id), field.dataset.takes);
  return false;
}

/** Puts a message at each wrong field. Returns whether there is none. */
export function checkFields(form) {
  return [...form.querySelectorAll("[data-takes]")].map(mark).every(Boolean);
}

/** The form's number fields of these names that hold a right value. */
export function numbersOf(form, ...names) {
  const filled = names.map((name) => form.elements[name]).filter((field) => field.value !== "" && !isWrong(field));
  return Object.fromEntries(filled.map((field) => [field.name, field.valueAsNumber]));
}

/** Calls `listener` for a submit with no wrong field. A field's message goes as soon as it is put right. */
export function onSubmit(form, listener) {
  form.addEventListener("input", ({ target }) => target.getAttribute("aria-invalid") === "true" && mark(target));
  form.addEventListener("submit", (submit) => {
    submit.preventDefault();
    if (checkFields(form)) listener(submit);
  });
}
