// When things are shown: the latest action wins, events are spaced out, and no button is replaced while it is pressed.

const CLICK_DELAY_MS = 50; // a tap's click follows its pointerup
const LONGEST_PRESS_MS = 2000;

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export const prefersLessMotion = () => matchMedia("(prefers-reduced-motion: reduce)").matches;

/** One action at a time: beginning one aborts the one before. */
export class LatestAction {
  #controller = new AbortController();

  begin() {
    this.abort();
    this.#controller = new AbortController();
    return this.#controller.signal;
  }

  abort() {
    this.#controller.abort();
  }
}

let released = Promise.resolve();

function notePress(target, ...endings) {
  if (!target.closest?.("button")) return;
  const ended = new Promise((resolve) => endings.forEach((name) => addEventListener(name, resolve, { once: true })));
  released = Promise.race([ended, sleep(LONGEST_PRESS_MS)]).then(() => sleep(CLICK_DELAY_MS));
}

addEventListener("pointerdown", ({ target }) => notePress(target, "pointerup", "pointercancel"));
addEventListener("keydown", ({ target, key }) => key === " " && notePress(target, "keyup"));

/**
 * Waits until the next event may be shown. Events come too fast to see, so they are shown `pauseMs` apart; the times
 * in them are the server's own. A button that is replaced between a press and its release would lose the click.
 */
export async function beforeShowing(signal, pauseMs = 0) {
  if (pauseMs && !prefersLessMotion()) await sleep(pauseMs);
  await released;
  signal.throwIfAborted();
}
