// A table that shows any number of rows, a page at a time.

import { element, redraw, span } from "./dom.js";
import { grouped } from "./format.js";

const PAGE_ROWS = 100;

export class PagedTable {
  #head = element("tr");
  #body = element("tbody");
  #scroller;
  #pager;
  #range = span("note");
  #previous = element("button", { type: "button", onclick: () => this.#turn(-1) }, "Previous");
  #next = element("button", { type: "button", onclick: () => this.#turn(1) }, "Next");
  #page = 0;
  #count = 0;
  #rowAt;

  constructor(parent, label) {
    const table = element("table", {}, element("thead", {}, this.#head), this.#body);
    this.#scroller = element("div.scroll", { tabindex: 0, role: "region", "aria-label": label }, table);
    this.#pager = element("div.pager", {}, this.#range, this.#previous, this.#next);
    parent.append(this.#scroller, this.#pager);
  }

  /** `rowAt(index)` makes a `tr`. The page stays the one that it was. */
  show(titles, count, rowAt) {
    this.#count = count;
    this.#rowAt = rowAt;
    this.#head.replaceChildren(...titles.map((title) => element("th", { scope: "col" }, title)));
    this.#draw();
  }

  /** From the next `show`, the page is the one that holds this row. */
  goTo(index) {
    this.#page = Math.floor(index / PAGE_ROWS);
  }

  #turn(by) {
    this.#page += by;
    this.#draw();
    this.#scroller.scrollTop = 0;
  }

  #draw() {
    const lastPage = Math.max(0, Math.ceil(this.#count / PAGE_ROWS) - 1);
    this.#page = Math.max(0, Math.min(lastPage, this.#page));
    const start = this.#page * PAGE_ROWS;
    const length = Math.min(PAGE_ROWS, this.#count - start);
    redraw(
      this.#body,
      Array.from({ length }, (_, at) => this.#rowAt(start + at)),
    );
    this.#pager.hidden = lastPage === 0;
    this.#range.textContent = `${grouped(start + 1)} to ${grouped(start + length)} of ${grouped(this.#count)}`;
    // A button that is `disabled` would lose the keyboard's focus.
    this.#previous.setAttribute("aria-disabled", this.#page === 0);
    this.#next.setAttribute("aria-disabled", this.#page === lastPage);
  }
}
