// Shows an answer as a chart or a table, with the tools that go with it.

import { go } from "./address.js";
import { openBadgeDialog } from "./badge.js";
import { Chart } from "./chart.js";
import { toCsv } from "./csv.js";
import { aside, button, choice, dropdown, el, show } from "./dom.js";
import { legend } from "./legend.js";
import { metricList } from "./metrics.js";
import { describeCount, describeSteps, notesAbove, notesBelow } from "./notes.js";
import { visibleLines } from "./series.js";
import { oneLine } from "./syntax.js";
import { instantTable, stepsTable } from "./tables.js";
import { printTime } from "./time.js";
import { printCount } from "./units.js";

/** @typedef {import("./answer.js").Answer} Answer */
/** @typedef {import("./address.js").State} State */

const TABS = { chart: "Chart", table: "Table", instant: "Instant" };
const UNITS = ["none", "bytes", "bytes/s", "bits/s", "seconds", "ratio", "percent", "/s"];
/** A browser has read the file of a download well before this. */
const DOWNLOAD_KEPT_MS = 60_000;

export class ResultPanel {
  #chart = new Chart();
  #above = el("div");
  #below = el("div");
  element = el("div", {}, this.#above, this.#chart.element, this.#below);

  get isInUse() {
    return this.#chart.isInUse;
  }

  /**
   * @param {Answer} answer
   * @param {State} state
   */
  render(answer, state) {
    const { chart, instant, range, isEmpty } = answer;
    const unit = state.unit === "none" ? "" : state.unit || answer.unit;
    const isUtc = state.zone === "utc";
    const tab = instant ? "instant" : state.tab === "table" ? "table" : "chart";
    const drawing =
      chart && !isEmpty
        ? { range, steps: chart.steps, lines: visibleLines(chart.lines, state), unit, isUtc }
        : undefined;
    const tabs = answer.isDrawable && choice("Form", TABS, tab, (chosen) => go({ tab: chosen }));
    const tools = el("div", { class: "row" }, ...settings(answer, state), ...(drawing ? exports(answer, drawing) : []));
    show(this.#above, el("div", { class: "toolbar" }, tabs, tools), ...notesAbove(answer, state));
    this.#chart.element.hidden = !drawing || tab !== "chart";

    /** @type {import("./dom.js").Child[]} */
    let body = [];
    if (chart && drawing) {
      const count = el("p", {}, ...describeCount(chart.steps.total, chart.lines.length, drawing.lines.length));
      const caption = el("div", { class: "caption" }, count, describeSteps(chart.steps));
      const emphasize = this.#chart.emphasize.bind(this.#chart);
      if (tab === "chart") this.#chart.draw(drawing);
      body = [
        caption,
        ...(tab === "chart" ? [legend({ ...chart, unit }, drawing.lines, emphasize)] : stepsTable(drawing)),
      ];
    } else if (instant && !isEmpty) {
      const count =
        /^(vector|matrix)$/.test(instant.resultType) && el("b", {}, `${printCount(instant.result.length)} series`);
      const caption = el(
        "div",
        { class: "caption" },
        el("p", {}, count),
        aside(`At ${printTime(range.endMs, isUtc)}, the end of the range.`),
      );
      body = [caption, ...instantTable(instant, unit, isUtc)];
    }
    const sought = answer.unknown.find(({ name, isPartOfMore }) => isPartOfMore && name === oneLine(answer.query));
    if (sought) body = [metricList(sought.name)];
    show(this.#below, ...body, ...notesBelow(answer, state));
  }
}

/**
 * @param {Answer} answer
 * @param {State} state
 */
function settings(answer, state) {
  const units = [...new Set([...UNITS, state.unit].filter(Boolean))];
  const options = units.map((unit) => /** @type {[string, string]} */ ([unit, `Unit: ${unit}`]));
  const toggle = (/** @type {string} */ label, /** @type {"band" | "refresh"} */ name, /** @type {string} */ title) => {
    const change = () => go({ [name]: state[name] === "on" ? "off" : "on" }, { amends: true });
    return el(
      "label",
      { title },
      el("input", { type: "checkbox", checked: state[name] === "on", "data-key": name, change }),
      label,
    );
  };
  return [
    answer.chart &&
      toggle("Band", "band", "Show all that happens within each long step, and not only the value at its end"),
    !state.end && toggle("Refresh", "refresh", "Run the query again every 10 seconds"),
    dropdown("Unit", [["", `Unit: ${answer.unit || "none"} (auto)`], ...options], state.unit, (unit) =>
      go({ unit }, { amends: true }),
    ),
  ];
}

/**
 * @param {Answer} answer
 * @param {import("./chart.js").Drawing} drawing
 */
function exports({ query, chart, metrics }, { steps, lines, unit }) {
  const name = metrics[0]?.name ?? oneLine(query).slice(0, 40);
  const isIsolated = lines.length === 1 && steps.total > 1;
  const only = isIsolated ? chart?.sent[chart.lines.indexOf(lines[0])].labels : undefined;
  return [
    button("CSV", () => download(`${name.replace(/\W+/g, "_")}.csv`, toCsv(steps, lines)), { "data-key": "csv" }),
    button("Badge", () => openBadgeDialog({ query, unit, lines: steps.total, only }, name), { "data-key": "badge" }),
  ];
}

/**
 * @param {string} name
 * @param {string} csv
 */
function download(name, csv) {
  const href = URL.createObjectURL(new Blob([csv], { type: "text/csv" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_KEPT_MS);
}
