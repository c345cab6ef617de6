// Numbers and lists in words.

export function short(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value);
  const size = Math.abs(value);
  if (size < 1e-3 || size >= 1e6) return value.toExponential(1);
  return size >= 100 ? value.toFixed(0) : String(Number(value.toPrecision(3)));
}

/** A bound in three digits. Rounded to the nearest, it could promise more than was proven. */
export function roundedUp(bound) {
  const nearest = Number(bound.toPrecision(3));
  if (nearest >= bound) return nearest;
  const lastPlace = 10 ** (Math.floor(Math.log10(bound)) - 2);
  return Number((nearest + lastPlace).toPrecision(3));
}

export function boundText(bound) {
  const shown = roundedUp(bound);
  const isPlain = shown === 0 || (shown >= 1e-3 && shown < 1e6);
  return isPlain ? String(shown) : shown.toExponential();
}

/** At least 8 digits, and as many more as keep the true value within the bound that `boundText` shows. */
export function digitsWithin(value, bound) {
  const slack = roundedUp(bound) - bound;
  let digits = 8;
  while (Math.abs(Number(value.toPrecision(digits)) - value) > slack) digits++;
  return value.toPrecision(digits);
}

/** Five digits, or as many more as tell different values apart and keep their whole parts. */
export function distinctly(values) {
  const rounded = (digits) => values.map((value) => Number(value.toPrecision(digits)));
  const isEnough = (shown) =>
    new Set(shown).size === new Set(values).size &&
    shown.every((value, at) => Math.abs(value - values[at]) <= 0.5 || Math.abs(value) > 1e9);
  let digits = 5;
  while (!isEnough(rounded(digits))) digits++;
  return rounded(digits).map(String);
}

export function percent(share) {
  if (share >= 0.9995 && share < 1) return ">99.9%";
  if (share > 0 && share < 0.0005) return "<0.1%";
  return `${(100 * share).toFixed(1)}%`;
}

export const duration = (ms) => `${ms.toFixed(ms < 10 ? 2 : 0)} ms`;

export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(count, 1)) / 3));
  const scaled = count / 1000 ** power;
  return `${scaled.toFixed(scaled < 10 && power ? 1 : 0)} ${["B", "kB", "MB", "GB"][power]}`;
}

export const grouped = (count) => count.toLocaleString("en");

export const counted = (count, noun, plural = `${noun}s`) => `${grouped(count)} ${count === 1 ? noun : plural}`;

/** Joins those that are not false or empty. */
export const sentences = (...all) => all.filter(Boolean).join(" ");
