// A query's answer as a table: a row for each step of the chart, or a row for each series at one instant.

import { aside, el, table } from "./dom.js";
import { endOf, isSpread, seriesName } from "./series.js";
import { printTime } from "./time.js";
import { parseNumber, printCount, printValue } from "./units.js";

/** @typedef {[seconds: number, value: string | {count: string, sum: string}]} Point */
/**
 * @typedef {{metric: import("./series.js").Labels, value?: Point, histogram?: Point, values?: Point[],
 *   histograms?: Point[]}} Found
 * @typedef {{resultType: "vector" | "matrix", result: Found[]} | {resultType: "scalar" | "string", result: Point}} Instant
 */

/** A browser needs seconds to lay out a table of more cells. */
const MAX_CELLS = 20_000;
/** The most rows of an instant's table. */
export const MAX_ROWS = 2000;

/** @param {import("./chart.js").Drawing} drawing */
export function stepsTable({ steps, lines, unit, isUtc }) {
  const all = Array.from({ length: steps.steps }, (_, at) => steps.steps - 1 - at);
  const filled = all.filter((step) => lines.some(({ mean }) => mean[step] !== null));
  const shown = filled.slice(0, Math.floor(MAX_CELLS / lines.length));
  const rows = shown.map((step) => [
    printTime(endOf(steps, step), isUtc),
    ...lines.map((line) => {
      const { mean, min, max } = line;
      const hasSpread = isSpread(line, step);
      const spread = hasSpread && el("small", {}, `${printValue(min[step], unit)} to ${printValue(max[step], unit)}`);
      return el("span", { title: mean[step] ?? undefined }, printValue(mean[step], unit, 6), spread);
    }),
  ]);
  const columns = lines.map(({ shortName }) => /** @type {[string, string]} */ ([shortName, "end name"]));
  return [
    tall(table([[steps.isBanded ? "End of the step" : "Time", "time"], ...columns], rows)),
    shown.length < filled.length &&
      aside(`These are the newest ${shown.length} steps. The CSV has all ${filled.length}.`),
  ];
}

/**
 * @param {Instant} answer
 * @param {string} unit
 * @param {boolean} isUtc
 */
export function instantTable(answer, unit, isUtc) {
  if (answer.resultType === "scalar" || answer.resultType === "string") {
    return [table([["Value", "name"]], [[String(answer.result[1])]])];
  }
  const found = /** @type {Found[]} */ (answer.result);
  const points = found.flatMap(({ metric, value, histogram, values = [], histograms = [] }) => {
    const name = seriesName(metric);
    return [value, histogram, ...values, ...histograms].flatMap((point) => (point ? [{ name, point }] : []));
  });
  const hasTimes = answer.resultType === "matrix";
  const rows = points.slice(0, MAX_ROWS).map(({ name, point: [seconds, value] }) => {
    const exact = typeof value === "string" ? value : `count ${value.count}, sum ${value.sum}`;
    const scaled = typeof value === "string" ? printValue(parseNumber(value), unit) : "histogram";
    return [name, ...(hasTimes ? [printTime(1000 * seconds, isUtc)] : []), scaled, exact];
  });
  /** @type {[string, string][]} */
  const times = hasTimes ? [["Time", "time"]] : [];
  return [
    tall(table([["Series", "name"], ...times, ["Value", "end"], ["All digits", "end aside"]], rows)),
    points.length > MAX_ROWS && aside(`These are the first ${printCount(MAX_ROWS)} values.`),
  ];
}

/**
 * Lets a table scroll under its heading, also by keyboard.
 * @param {HTMLElement} scroller
 */
function tall(scroller) {
  scroller.classList.add("tall");
  scroller.tabIndex = 0;
  return scroller;
}
