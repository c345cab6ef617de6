// Making and replacing elements. Strings become text nodes, so nothing from the server is ever read as markup.

export const $ = (selector) => document.querySelector(selector);

/** `element("p.note", {title: "…", "--at": 0.5}, …children)`; a child that is false or null is left out. */
export function element(tagAndClasses, attributes = {}, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const node = document.createElement(tag);
  node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("--")) node.style.setProperty(name, value);
    else if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child !== false && child != null);

export const span = (classes, ...children) => element(`span.${classes}`, {}, ...children);

/** A user's text, or pair of texts. */
export const shownText = (text) =>
  [text].flat().map((part, at) => [at > 0 && " | ", part.trim() ? part : element("i.note", {}, "(empty)")]);

export const tableRow = (cells, attributes = {}) =>
  element(
    "tr",
    attributes,
    cells.map((cell) => element("td", {}, cell)),
  );

/** Replaces the children. If one with a `data-key` has the keyboard's focus, it passes to the new one of that key. */
export function redraw(parent, ...children) {
  const key = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.replaceChildren(...present(children));
  if (key) parent.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}

/** Gives a `select` these options, unless it has them: replacing them would close its list. */
export function offerChoices(select, options, chosen) {
  const texts = (list) => JSON.stringify([...list].map(({ text }) => text));
  if (texts(options) !== texts(select.options)) select.replaceChildren(...options);
  if (chosen !== null && select.value !== chosen) select.value = chosen;
}

/** `reason` picks the colour. */
export function showVerdict(node, { badge, headline, detail = "", reason = "", isBusy = false }) {
  const text = element("div", {}, element("strong", {}, headline), element("p", {}, detail));
  node.replaceChildren(element("b", { "data-long": badge.length > 2, title: badge }, badge), text);
  node.dataset.reason = reason ?? "";
  node.setAttribute("aria-busy", isBusy);
}

/** On a narrow screen, the place for a problem may be far from the control that caused it. */
export function showProblem(node, message) {
  node.textContent = message;
  if (message) node.scrollIntoView({ block: "nearest" });
}
