// What the store has: metrics, labels and values of all time, and metadata. Answers are kept for a short while.

import { ask, currentTenant } from "./api.js";
import { containing, nearest } from "./matching.js";
import { facts } from "./status.js";
import { printMatcher, printSelector } from "./syntax.js";
import { unitOfMetric } from "./units.js";

/** @typedef {{type: string, help: string, unit: string}} Metadata */
/** @typedef {{problem: string, name: string, near: string[], isPartOfMore: boolean}} Unknown A name in a query that the store lacks. */

/** The longest list that is loaded. The server searches a longer one. */
const MAX_LISTED = 20_000;
/** Long enough for the typing of one query, and short enough for a new metric to show up. */
const KEPT_MS = 30_000;
/** How many selectors of a query are checked for unknown names, and how many near names are offered for each. */
const MAX_CHECKED = 10;
const MAX_NEAR = 6;

/** @type {Map<string, Promise<unknown>>} */
const kept = new Map();

/**
 * @template Data
 * @param {string} path
 * @param {import("./api.js").Params} params
 */
function cached(path, params) {
  const key = JSON.stringify([currentTenant(), Boolean(facts().data), path, params]);
  if (!kept.has(key)) {
    const answer = ask(path, params).then(({ data }) => data);
    kept.set(key, answer);
    answer.then(
      () => setTimeout(() => kept.delete(key), KEPT_MS),
      () => kept.delete(key),
    );
  }
  return /** @type {Promise<Data>} */ (kept.get(key));
}

/**
 * The values of a label among some series. Of a very long list, only those that have the longest word of `typed`.
 * @param {string} label
 * @param {string[]} matchers
 * @returns {Promise<string[]>}
 */
export async function labelValues(label, matchers = [], typed = "") {
  // A proxy may decode a slash in the path, so the name is escaped as Prometheus does it.
  const escaped = label.replace(/[^A-Za-z0-9]/gu, (c) => (c === "_" ? "__" : `_${c.codePointAt(0)?.toString(16)}_`));
  const path = `api/v1/label/${/^\w+$/.test(label) ? label : `U__${escaped}`}/values`;
  const selector = matchers.length ? printSelector("", [...matchers, printMatcher(label, "", "!=")]) : undefined;
  /** @type {string[]} */
  const all = await cached(path, { "match[]": selector, limit: MAX_LISTED });
  const [word] = typed.split(/[^A-Za-z0-9]+/).sort((a, b) => b.length - a.length);
  if (all.length < MAX_LISTED || !word) return all;
  return labelValues(label, [...matchers, printMatcher(label, `(?i).*${word}.*`, "=~")]);
}

/** @param {string[]} matchers */
export async function labelNames(matchers) {
  const selector = matchers.length ? printSelector("", [...matchers, printMatcher("__name__", "", "!=")]) : undefined;
  /** @type {string[]} */
  const names = await cached("api/v1/labels", { "match[]": selector, limit: MAX_LISTED });
  return names.filter((name) => name !== "__name__");
}

/** Loads a function that gives the type, the help and the unit of a metric. What is not known is empty. */
export async function loadMetadata() {
  /** @type {Record<string, Metadata[]>} */
  const families = await cached("api/v1/metadata", { limit_per_metric: 1, limit: MAX_LISTED }).catch(() => ({}));
  return (/** @type {string} */ metric) => {
    const names = [metric, metric.replace(/_(total|bucket|sum|count)$/, "")];
    const family = names.find((name) => Object.hasOwn(families, name));
    const { type = "", help = "", unit = "" } = family === undefined ? {} : (families[family][0] ?? {});
    return { type: type === "unknown" ? "" : type, help, unit: unitOfMetric(metric, unit) };
  };
}

/**
 * The metrics that a query names and the store lacks. With `checksLabels`, also such labels and values.
 * @param {import("./syntax.js").Matcher[][]} selectors
 * @param {boolean} checksLabels
 */
export async function findUnknown(selectors, checksLabels) {
  const found = await Promise.all(selectors.slice(0, MAX_CHECKED).map((one) => firstUnknown(one, checksLabels)));
  return [...new Map(found.flatMap((one) => (one ? [[one.problem, one]] : []))).values()];
}

/**
 * @param {import("./syntax.js").Matcher[]} matchers
 * @param {boolean} checksLabels
 * @returns {Promise<Unknown | undefined>}
 */
async function firstUnknown(matchers, checksLabels) {
  const equal = matchers.filter(({ type, value }) => type === "=" && value);
  const metric = equal.find(({ name }) => name === "__name__")?.value;
  const unknown = (/** @type {string} */ problem, /** @type {string} */ name, /** @type {string[]} */ known) => ({
    problem,
    name,
    near: nearest(known, name, MAX_NEAR),
    isPartOfMore: containing(known, name).length > MAX_NEAR,
  });
  if (metric && !(await hasValue("__name__", metric, []))) {
    return unknown(`There is no metric named “${metric}”.`, metric, await labelValues("__name__", [], metric));
  }
  const among = metric ? [printMatcher("__name__", metric)] : [];
  const subject = metric ? `No series of ${metric}` : "No series";
  for (const { name, value } of checksLabels ? equal.filter(({ name }) => name !== "__name__") : []) {
    if (await hasValue(name, value, among)) continue;
    const values = await labelValues(name, among, value);
    if (!values.length) return unknown(`${subject} has the label “${name}”.`, name, await labelNames(among));
    const lacking = unknown(`${subject} has ${printMatcher(name, value)}.`, value, values);
    return lacking.near.length ? lacking : { ...lacking, near: values.slice(0, MAX_NEAR) };
  }
  return undefined;
}

/**
 * @param {string} label
 * @param {string} value
 * @param {string[]} among
 */
async function hasValue(label, value, among) {
  if ((await labelValues(label, among)).includes(value)) return true;
  // The list may be cut short, or older than the value.
  const selector = printSelector("", [...among, printMatcher(label, value)]);
  /** @type {import("./api.js").Answer<unknown[]>} */
  const { data } = await ask("api/v1/series", { "match[]": selector, limit: 1 });
  return data.length > 0;
}
