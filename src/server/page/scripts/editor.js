// The query box: a text area over a coloured copy of its text, with a list of completions.

import { offersFor, placeAt } from "./completion.js";
import { el, show } from "./dom.js";
import { FUNCTIONS, KEYWORDS } from "./functions.js";
import { tokenize } from "./syntax.js";

/** @typedef {import("./completion.js").Offer} Offer */

/** A longer query is not coloured or completed, since each keystroke would take too long. */
const MAX_ASSISTED_CHARS = 20_000;

export class Editor {
  #input = el("textarea", {
    id: "query",
    rows: 1,
    placeholder: "A metric's name or a part of it, or any PromQL",
    spellcheck: "false",
    autocapitalize: "off",
    autocomplete: "off",
    role: "combobox",
    "aria-label": "Query",
    "aria-autocomplete": "list",
    "aria-controls": "offers",
    "aria-describedby": "keys",
    "aria-expanded": "false",
  });
  #copy = el("pre", { "aria-hidden": "true" });
  #list = el("ul", { id: "offers", role: "listbox", "aria-label": "Completions", tabindex: -1, hidden: true });
  element = el("div", { class: "editor" }, this.#copy, this.#input, this.#list);
  /** @type {{place: import("./completion.js").Place, offers: Offer[]} | undefined} */
  #offered;
  /** The position of the offer that the arrow keys have chosen, or -1. */
  #chosen = -1;
  /** Counts the searches for offers, so that one which ends late is dropped. */
  #search = 0;

  /** @param {() => void} run */
  constructor(run) {
    this.#input.addEventListener("input", () => {
      this.#paint();
      this.#offer(false);
    });
    this.#input.addEventListener("keydown", (event) => this.#press(event, run));
    this.#input.addEventListener("blur", () => this.#close());
    this.#input.addEventListener("pointerdown", () => this.#close());
    // The focus stays in the text area while the list is clicked or scrolled.
    this.#list.addEventListener("mousedown", (event) => event.preventDefault());
    this.#paint();
  }

  get text() {
    return this.#input.value;
  }

  set text(text) {
    if (text !== this.text) this.#input.value = text;
    this.#close();
    this.#paint();
  }

  focus() {
    this.#input.focus();
  }

  /**
   * Marks the token at which the query is wrong, until the text changes.
   * @param {number} offset
   */
  markError(offset) {
    this.#paint(offset);
    this.#input.setSelectionRange(offset, offset);
  }

  #paint(errorOffset = Infinity) {
    const { text } = this;
    const tokens = text.length > MAX_ASSISTED_CHARS ? [] : tokenize(text);
    const wrong = tokens.find(({ end }) => end > errorOffset);
    const parts = tokens.flatMap((token, at) => {
      const isCall = FUNCTIONS.has(token.text) && /^(\(|by|without)$/.test(tokens[at + 1]?.text);
      const style = isCall ? "function" : KEYWORDS.has(token.text) ? "keyword" : token.kind;
      const gap = text.slice(tokens[at - 1]?.end ?? 0, token.start);
      return [gap, el(token === wrong ? "mark" : "span", { class: style }, token.text)];
    });
    // The last space gives an empty last line its height, and stands for what is missing at the end.
    const last = el(errorOffset < Infinity && !wrong ? "mark" : "span", {}, " ");
    show(this.#copy, ...parts, text.slice(tokens.at(-1)?.end ?? 0), last);
    this.#input.setAttribute("aria-invalid", String(errorOffset < Infinity));
  }

  /**
   * @param {KeyboardEvent} event
   * @param {() => void} run
   */
  #press(event, run) {
    const { key } = event;
    const count = this.#offered?.offers.length ?? 0;
    if (event.isComposing) return;
    if (key === " " && event.ctrlKey) this.#offer(true);
    else if (key === "ArrowDown" && !count && !this.text) this.#offer(true);
    else if (key === "ArrowDown" && count) this.#choose((this.#chosen + 1) % count);
    else if (key === "ArrowUp" && count) this.#choose((Math.max(this.#chosen, 0) + count - 1) % count);
    else if (key === "Tab" && count && !event.shiftKey) this.#accept(Math.max(this.#chosen, 0));
    else if (key === "Enter" && this.#chosen >= 0) this.#accept(this.#chosen);
    else if (key === "Enter" && !event.shiftKey) {
      this.#close();
      run();
    } else {
      if (/^(Escape|Arrow|Home|End)/.test(key)) this.#close();
      return;
    }
    event.preventDefault();
  }

  /** @param {boolean} isAskedFor Otherwise the list appears only where it is likely to be wanted. */
  async #offer(isAskedFor) {
    const search = ++this.#search;
    const { text } = this;
    const place = text.length > MAX_ASSISTED_CHARS ? undefined : placeAt(text, this.#input.selectionStart);
    const isWanted = place && (isAskedFor || place.typed || !["operand", "keyword"].includes(place.kind));
    // Until the new offers come, the old ones would replace the wrong part of the text.
    this.#offered = undefined;
    this.#choose(-1);
    // A query can be typed without offers, and running it shows what is wrong with the server.
    const offers = isWanted ? await offersFor(place).catch(() => []) : [];
    if (search !== this.#search) return;
    const isComplete = offers.length === 1 && offers[0].insert === place?.typed;
    if (!place || !offers.length || (isComplete && !offers[0].help)) return this.#close();
    this.#offered = { place, offers };
    show(this.#list, ...offers.map((offer, at) => this.#option(offer, at, place.typed)));
    this.#setOpen(true);
    this.#list.scrollTop = 0;
  }

  /**
   * @param {Offer} offer
   * @param {number} at
   * @param {string} typed
   */
  #option({ name, detail, help }, at, typed) {
    const start = name.toLowerCase().indexOf(typed.toLowerCase());
    const end = start + typed.length;
    const parts = start < 0 ? [name] : [name.slice(0, start), el("b", {}, name.slice(start, end)), name.slice(end)];
    return el(
      "li",
      { id: `offer-${at}`, role: "option", click: () => this.#accept(at) },
      el("code", {}, ...parts),
      detail && el("span", { class: "aside" }, detail),
      help && el("small", {}, help),
    );
  }

  /** @param {number} at */
  #choose(at) {
    this.#list.children[this.#chosen]?.removeAttribute("aria-selected");
    this.#chosen = at;
    const option = this.#list.children[at];
    option?.setAttribute("aria-selected", "true");
    option?.scrollIntoView({ block: "nearest" });
    this.#input.setAttribute("aria-activedescendant", option?.id ?? "");
  }

  /** @param {number} at */
  #accept(at) {
    if (!this.#offered) return;
    const { place, offers } = this.#offered;
    const insert = this.text[place.end] === "(" ? offers[at].insert.replace(/\(\)?$/, "") : offers[at].insert;
    this.#input.setSelectionRange(place.start, place.end);
    // Only this command lets the browser undo the change.
    if (!document.execCommand("insertText", false, insert))
      this.#input.setRangeText(insert, place.start, place.end, "end");
    this.#paint();
    this.#close();
  }

  #close() {
    this.#search++;
    this.#choose(-1);
    this.#offered = undefined;
    this.#setOpen(false);
  }

  /** @param {boolean} isOpen */
  #setOpen(isOpen) {
    this.#list.hidden = !isOpen;
    this.#input.setAttribute("aria-expanded", String(isOpen));
  }
}
