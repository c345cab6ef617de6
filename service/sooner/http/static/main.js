// Choosing the view, and asking for the key.

import { monitorConnection } from "./common/connection.js";
import { $, showProblem } from "./common/dom.js";
import { call, onUnauthorized, retrying, useKey } from "./common/server.js";
import { LatestAction } from "./common/timing.js";
import * as jobs from "./matrices/jobs.js";
import * as search from "./matrices/search.js";
import * as predict from "./predict/view.js";

const views = { predict, search, jobs };
const keyForm = $("#key-form");
const visit = new LatestAction();

/** Returns a signal that is aborted when the user leaves. */
function reveal(chosen) {
  for (const name in views) {
    $(`#${name}-view`).hidden = name !== chosen;
    $(`nav a[href="#${name}"]`).setAttribute("aria-current", name === chosen && "page");
  }
  keyForm.hidden = chosen !== "key";
  $("#page-problem").textContent = "";
  return visit.begin();
}

async function route() {
  const name = Object.keys(views).find((view) => location.hash === `#${view}`) ?? "predict";
  const signal = reveal(null);
  try {
    await retrying(() => call("v2", { signal }), { signal }); // finds out whether a key is needed
  } catch (error) {
    if (!signal.aborted) showProblem($("#page-problem"), error.message);
    return;
  }
  views[name].open(reveal(name));
}

onUnauthorized((keyWasSent) => {
  reveal("key");
  showProblem(keyForm.querySelector(".problem"), keyWasSent ? "That key is wrong." : "");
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
monitorConnection();
