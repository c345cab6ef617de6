// Making elements and wording numbers. Strings become text nodes, so nothing from the server is ever read as markup.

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
  node.append(...children.flat().filter((child) => child !== false && child != null));
  return node;
}

export const span = (classes, ...children) => element(`span.${classes}`, {}, ...children);

export function showVerdict(node, badge, headline, detail) {
  const text = element("div", {}, element("strong", {}, headline), element("p", {}, detail));
  node.replaceChildren(element("b", { "data-long": badge.length > 2 }, badge), text);
}

export function short(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  const size = Math.abs(value);
  if (size < 1e-3 || size >= 1e6) return value.toExponential(1);
  return size >= 100 ? value.toFixed(0) : String(Number(value.toPrecision(3)));
}

export const duration = (ms) => `${ms.toFixed(ms < 10 ? 2 : 0)} ms`;

export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  const scaled = count / 1000 ** power;
  return `${scaled.toFixed(scaled < 10 && power ? 1 : 0)} ${["B", "kB", "MB", "GB"][power]}`;
}

export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Events come too fast to see, so they are shown this far apart. The times in them are the server's own. */
export const pauseBetweenEvents = (ms) => sleep(matchMedia("(prefers-reduced-motion: reduce)").matches ? 0 : ms);

/** The form's number fields of these names that are filled in. */
export function numbersOf(form, ...names) {
  const filled = names.map((name) => form.elements[name]).filter((field) => field.value !== "");
  return Object.fromEntries(filled.map((field) => [field.name, field.valueAsNumber]));
}
