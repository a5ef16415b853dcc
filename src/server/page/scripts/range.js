// The time range of a chart, and the controls that change it.

import { go } from "./address.js";
import { button, choice, el, failure, show, update } from "./dom.js";
import { facts, nowMs } from "./status.js";
import { CALENDAR, MINUTE_MS, SECOND_MS, YEAR_MS } from "./time.js";
import { parseDuration, parseTime, printDuration, printRfc3339, printTime } from "./time.js";

/** @typedef {import("./address.js").State} State */
/** @typedef {{startMs: number, endMs: number}} Range */

const PRESETS = ["5m", "1h", "6h", "1d", "7d", "30d", "1y", "10y"];
/** The longest range that the server draws. */
const MAX_SPAN_MS = 200 * YEAR_MS;
const TIME_FORMS = "Write a time as 2026-01-31 14:00, as 2026-01, as now or as now-2d.";

/**
 * The range that an address means. Without an end, the range ends now, or at the newest sample if all data is older.
 * @param {Pick<State, "range" | "end" | "zone">} state
 * @param {number} presentMs
 * @param {number} latestMs
 * @param {number} knownAtMs When that was the newest sample. A tab that was out of sight has an old status.
 * @returns {Range & {isLive: boolean}}
 */
export function resolveRange({ range, end, zone }, presentMs, latestMs = presentMs, knownAtMs = presentMs) {
  const spanMs = parseDuration(range);
  if (!spanMs || spanMs < SECOND_MS || spanMs > MAX_SPAN_MS) {
    throw new Error(`The range “${range}” is not a duration from 1s to 200y, such as 90m or 2d12h.`);
  }
  const isLive = !end && latestMs > knownAtMs - spanMs;
  const endMs = end ? parseTime(end, presentMs, zone === "utc") : isLive ? presentMs : latestMs;
  if (endMs === undefined) throw new Error(`The end “${end}” is not a time. ${TIME_FORMS}`);
  return { startMs: endMs - spanMs, endMs, isLive };
}

/** @param {State} state */
export function rangeOf(state) {
  const { data, renderedMs } = facts();
  return resolveRange(state, nowMs(), data?.latestMs, renderedMs);
}

/**
 * The parameters for a range, in whole seconds. A range that reaches the present is moved back to end there.
 * @param {Range} range
 * @param {number} presentMs
 */
export function describeRange({ startMs, endMs }, presentMs) {
  const spanMs = Math.min(Math.max(wholeSeconds(endMs - startMs), SECOND_MS), MAX_SPAN_MS);
  const isPast = endMs < presentMs - spanMs / 100;
  const end = isPast ? printRfc3339(wholeSeconds(Math.max(endMs, CALENDAR.startMs + spanMs))) : "";
  return { range: printDuration(spanMs), end };
}

/** @param {number} ms */
function wholeSeconds(ms) {
  return Math.round(ms / SECOND_MS) * SECOND_MS;
}

/** @param {Range} range */
export function goToRange(range) {
  go(describeRange(range, nowMs()));
}

/**
 * The range times `factor`, around a time.
 * @param {Range} range
 * @param {number} factor
 */
export function zoomed({ startMs, endMs }, factor, middleMs = (startMs + endMs) / 2) {
  const halfMs = ((endMs - startMs) * factor) / 2;
  return { startMs: middleMs - halfMs, endMs: middleMs + halfMs };
}

/** The parameters for a range with all that is stored. */
export function wholeRange() {
  const { oldestMs = nowMs(), latestMs = nowMs() } = facts().data ?? {};
  const spanMs = Math.ceil((1.01 * (latestMs - oldestMs)) / MINUTE_MS + 1) * MINUTE_MS;
  const endMs = latestMs + SECOND_MS;
  return describeRange({ startMs: endMs - spanMs, endMs }, nowMs());
}

/**
 * The parameters for what was typed into the two boxes.
 * @param {string} from
 * @param {string} to
 * @param {number} presentMs
 * @param {boolean} isUtc
 */
export function parseTyped(from, to, presentMs, isUtc) {
  const [startMs, endMs] = [from, to.trim() || "now"].map((text) => {
    const timeMs = parseTime(text, wholeSeconds(presentMs), isUtc);
    if (timeMs === undefined) throw new Error(`“${text}” is not a time. ${TIME_FORMS}`);
    return timeMs;
  });
  if (endMs - startMs < SECOND_MS) throw new Error("The range must start before it ends.");
  if (endMs - startMs > MAX_SPAN_MS) throw new Error("A range can be at most 200 years long.");
  return { range: printDuration(endMs - startMs), end: endMs === wholeSeconds(presentMs) ? "" : printRfc3339(endMs) };
}

export class RangeControls {
  #from = el("input", { id: "from", spellcheck: "false", autocomplete: "off", autocapitalize: "off" });
  #to = el("input", { id: "to", spellcheck: "false", autocomplete: "off", autocapitalize: "off" });
  #presets = el("div", { class: "row" });
  #zone = el("div");
  #problem = el("div", { class: "problem" });
  /** @type {Range | undefined} */
  #range;
  #isUtc = false;
  /** What the boxes were last filled with. */
  #filled = "";

  constructor() {
    const boxes = el(
      "div",
      { class: "times" },
      button("‹", () => this.#step(-1), { "aria-label": "Earlier", title: "Earlier" }),
      el("label", {}, el("span", {}, "From"), this.#from),
      el("label", {}, el("span", {}, "to"), this.#to),
      button("›", () => this.#step(1), { "aria-label": "Later", title: "Later" }),
    );
    for (const box of [this.#from, this.#to]) {
      box.title = TIME_FORMS;
      box.addEventListener("keydown", (event) => event.key === "Enter" && this.#apply());
      // On the way from one box to the other, the range is only half typed.
      box.addEventListener("blur", ({ relatedTarget }) => {
        if (relatedTarget !== this.#from && relatedTarget !== this.#to && this.#typed() !== this.#filled) this.#apply();
      });
    }
    const zoomOut = button("Zoom out", () => this.#range && goToRange(zoomed(this.#range, 2)));
    const row = el("div", { class: "row" }, boxes, zoomOut, this.#zone);
    this.element = el("div", { class: "range" }, this.#presets, row, this.#problem);
  }

  /** @param {State} state */
  render(state) {
    this.#isUtc = state.zone === "utc";
    const labels = { ...Object.fromEntries(PRESETS.map((preset) => [preset, preset])), all: "All" };
    const choose = (/** @type {string} */ range) => go(range === "all" ? wholeRange() : { range, end: "" });
    show(this.#presets, choice("Range up to now", labels, state.end ? "" : state.range, choose));
    // A press on these buttons first applies what is typed, and would be lost if that replaced them.
    update(
      this.#zone,
      choice("Time zone", { local: "Local", utc: "UTC" }, state.zone, (zone) => go({ zone })),
    );
    show(this.#problem);
    try {
      const range = (this.#range = rangeOf(state));
      this.#from.value = range.isLive ? `now-${state.range}` : printTime(range.startMs, this.#isUtc);
      this.#to.value = range.isLive ? "now" : printTime(range.endMs, this.#isUtc);
    } catch {
      // The place of the chart says what is wrong with the address.
      this.#range = undefined;
      [this.#from.value, this.#to.value] = [`now-${state.range}`, state.end || "now"];
    }
    this.#filled = this.#typed();
  }

  #typed() {
    return `${this.#from.value}\n${this.#to.value}`;
  }

  #apply() {
    try {
      go(parseTyped(this.#from.value, this.#to.value, nowMs(), this.#isUtc));
    } catch (error) {
      show(this.#problem, failure(error));
    }
  }

  /**
   * Moves the range by half its length, so that what was at one edge stays in sight.
   * @param {number} direction
   */
  #step(direction) {
    if (!this.#range) return;
    const { startMs, endMs } = this.#range;
    const byMs = (direction * (endMs - startMs)) / 2;
    goToRange({ startMs: startMs + byMs, endMs: endMs + byMs });
  }
}
