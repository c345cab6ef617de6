// Choosing the view, and asking for the key.

import { $, sleep } from "./dom.js";
import * as jobs from "./jobs.js";
import * as predict from "./predict.js";
import * as search from "./search.js";
import { call, onUnauthorized, useKey } from "./server.js";

const views = { predict, search, jobs };
const keyForm = $("#key-form");
let visit = new AbortController();

function reveal(chosen) {
  visit.abort();
  visit = new AbortController();
  for (const name in views) {
    $(`#${name}-view`).hidden = name !== chosen;
    $(`nav a[href="#${name}"]`).setAttribute("aria-current", name === chosen && "page");
  }
  keyForm.hidden = chosen !== "key";
  $("#trouble").textContent = "";
  return visit.signal;
}

async function route() {
  const name = Object.keys(views).find((view) => location.hash === `#${view}`) ?? "predict";
  const signal = reveal(null);
  while (!signal.aborted) {
    try {
      const { models } = await call("v1/models", { signal });
      return views[name].open(reveal(name), models);
    } catch (error) {
      if (signal.aborted) return;
      $("#trouble").textContent = `${error.message} Trying again…`;
      await sleep(1000);
    }
  }
}

onUnauthorized((keyWasSent) => {
  reveal("key");
  keyForm.querySelector(".problem").textContent = keyWasSent ? "That key is wrong." : "";
  keyForm.elements.key.focus();
});

keyForm.addEventListener("submit", (submit) => {
  submit.preventDefault();
  useKey(keyForm.elements.key.value);
  keyForm.reset();
  route();
});

addEventListener("hashchange", route);
route();
