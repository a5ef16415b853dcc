// The series of a chart, as the server gives them and as the page names them.

import { printMatcher, printSelector } from "./syntax.js";
import { parseNumber } from "./units.js";

/** @typedef {Record<string, string>} Labels */
/** @typedef {(number | null)[]} Values */
/**
 * What `/page/chart` says of its steps.
 * @typedef {object} Steps
 * @property {number} firstMs The end of the first step.
 * @property {number} stepMs
 * @property {number} steps
 * @property {boolean} isBanded
 * @property {number | null} resolutionMs Null if the bands take in every sample.
 * @property {[number, number] | null} estimatedMs
 * @property {number} total How many series there are, drawn or not.
 * @property {{tiers: {step: string, pointsRead: number}[], timings: {evalTotalTime: number}}} stats
 */
/** @typedef {(number | string | null)[]} SentValues */
/** @typedef {{labels: Labels, countsHistograms: boolean, mean: SentValues, min?: SentValues, max?: SentValues}} Sent */
/**
 * @typedef {object} Line
 * @property {string} name The selector of the series.
 * @property {string} shortName Without the labels that all lines share.
 * @property {string} style The classes that give the line its colour.
 * @property {Values} mean
 * @property {Values} min
 * @property {Values} max
 */

/** The classes `c0` and so on of the style sheet. */
const COLORS = 20;

/** @param {Labels} labels */
export function seriesName({ __name__: metric = "", ...others }) {
  return printSelector(metric, matchersOf(others));
}

/** @param {Labels} labels */
function matchersOf(labels) {
  return Object.entries(labels).map(([name, value]) => printMatcher(name, value));
}

/**
 * The lines of a chart, and the selector of what they have in common.
 * @param {Sent[]} series
 * @returns {{lines: Line[], shared: string}}
 */
export function linesOf(series) {
  const isShared = (/** @type {[string, string]} */ [name, value]) =>
    series.length > 1 && series.every(({ labels }) => labels[name] === value);
  const numbers = (/** @type {SentValues} */ values) => values.map((one) => (one === null ? null : parseNumber(one)));
  const lines = series.map(({ labels, mean, min = mean, max = mean }, at) => {
    const own = Object.fromEntries(Object.entries(labels).filter((label) => !isShared(label)));
    const shortName = series.length === 1 || "__name__" in own ? seriesName(own) : matchersOf(own).join(", ") || "{}";
    const style = `c${at % COLORS}${at % COLORS >= COLORS / 2 ? " dashed" : ""}`;
    return { name: seriesName(labels), shortName, style, mean: numbers(mean), min: numbers(min), max: numbers(max) };
  });
  const shared = Object.entries(series[0]?.labels ?? {}).filter(isShared);
  return { lines, shared: shared.length ? seriesName(Object.fromEntries(shared)) : "" };
}

/**
 * The lines that the legend leaves in sight.
 * @param {Line[]} lines
 * @param {{only: string[], hide: string[]}} choice
 */
export function visibleLines(lines, { only, hide }) {
  const isolated = lines.filter(({ name }) => only.includes(name));
  return isolated.length ? isolated : lines.filter(({ name }) => !hide.includes(name));
}

/**
 * The time at which a step ends.
 * @param {Steps} steps
 * @param {number} step
 */
export function endOf({ firstMs, stepMs }, step) {
  return firstMs + step * stepMs;
}

/**
 * Whether a step's minimum and maximum say more than its mean.
 * @param {Line} line
 * @param {number} step
 */
export function isSpread({ mean, min, max }, step) {
  return !Object.is(min[step], mean[step]) || !Object.is(max[step], mean[step]);
}

/**
 * The values that are numbers. Infinities count, and NaN does not.
 * @param {Values} values
 */
function numbersIn(values) {
  return values.flatMap((value) => (value === null || Number.isNaN(value) ? [] : [value]));
}

/** @param {Values} values */
export function sumOf(values) {
  const numbers = numbersIn(values);
  return numbers.length ? numbers.reduce((sum, value) => sum + value) : null;
}

/**
 * The sum of the lines at each step. A step that is still under way has none until every series has had its sample.
 * @param {Steps} steps
 * @param {Line[]} lines
 * @param {number} presentMs
 */
export function totalsOf(steps, lines, presentMs) {
  return Array.from({ length: steps.steps }, (_, step) => {
    const isAwaited = (/** @type {Line} */ { mean }) => mean[step] === null && step > 0 && mean[step - 1] !== null;
    return endOf(steps, step) > presentMs && lines.some(isAwaited) ? null : sumOf(lines.map(({ mean }) => mean[step]));
  });
}

/**
 * The least value of a line, the mean of its steps, its greatest value, and its last step.
 * @param {Pick<Line, "mean" | "min" | "max">} line
 */
export function summarize({ mean, min, max }) {
  const means = numbersIn(mean);
  const last = mean.filter((value) => value !== null).at(-1) ?? null;
  const [mins, maxes] = [min, max].map(numbersIn);
  return [
    mins.length ? Math.min(...mins) : null,
    sumOf(means.map((one) => one / means.length)),
    maxes.length ? Math.max(...maxes) : null,
    last,
  ];
}
