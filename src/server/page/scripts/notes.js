// The words around an answer: what went wrong, what may have been meant, and how a chart was made.

import { exploring, link } from "./address.js";
import { aside, el, failure } from "./dom.js";
import { FUNCTIONS } from "./functions.js";
import { nearest } from "./matching.js";
import { wholeRange } from "./range.js";
import { locateError, oneLine, replaceName, widenWindows } from "./syntax.js";
import { MINUTE_MS, printDuration, printPeriod, printTime } from "./time.js";
import { printCount, printValue } from "./units.js";

/** @typedef {import("./answer.js").Answer} Answer */
/** @typedef {import("./address.js").State} State */

/** The most series that the server draws. */
const MAX_LINES = 200;
/** The metrics whose help is shown. */
const MAX_DESCRIBED = 3;

/**
 * @param {unknown} error
 * @param {string} query
 */
export function describeFailure(error, query) {
  const place = error instanceof Error && locateError(error.message, query);
  if (!place) return failure(error);
  const note = failure(`Line ${place.line}, column ${place.column}: ${place.cause}.`);
  const [, name] = /unknown function.*"(\w+)"/.exec(place.cause) ?? [];
  if (name) note.append(...suggestions(query, name, nearest([...FUNCTIONS.keys()], name, 3)));
  return note;
}

/**
 * Advice for a chart that took too long.
 * @param {State} state
 */
export function offerPlainChart({ band, tab }) {
  return (
    band === "on" &&
    tab !== "instant" &&
    aside("A long range is quicker ", link("without its band", { band: "off" }), ".")
  );
}

/**
 * Links that run the query with a name replaced.
 * @param {string} query
 * @param {string} name
 * @param {string[]} near
 */
function suggestions(query, name, near) {
  const links = near.map((other) => link(other, exploring(replaceName(query, name, other)), { class: "name" }));
  return links.length ? [" Did you mean ", ...links.flatMap((one, at) => (at ? [", ", one] : [one])), "?"] : [];
}

/**
 * What has to be read before the answer.
 * @param {Answer} answer
 * @param {State} state
 */
export function notesAbove({ query, range, unknown, warnings, isEmpty, isDrawable, chart }, state) {
  const warning = (/** @type {import("./dom.js").Child[]} */ ...parts) => el("p", { class: "warning" }, ...parts);
  const end = printTime(range.endMs, state.zone === "utc");
  const resolutionMs = chart?.steps.resolutionMs ?? 0;
  const sampled = resolutionMs > MINUTE_MS ? `, where it was evaluated every ${printDuration(resolutionMs)}` : "";
  const nothing = chart
    ? [`The query has no value in this range${sampled}. `, link("Look at all that is stored", wholeRange())]
    : [`The query has no value at ${end}. `, isDrawable && link("Look at the whole range", { tab: "chart" })];
  return [
    ...unknown.map(({ problem, name, near }) => warning(problem, ...suggestions(query, name, near))),
    ...warnings.map((text) => warning(text)),
    !state.end &&
      !range.isLive &&
      warning(`Nothing is stored for the last ${state.range}, so this ends at the newest sample.`),
    isEmpty && !unknown.length && el("p", { class: "nothing" }, ...nothing),
  ];
}

/**
 * How the steps were made, and what that cost.
 * @param {import("./series.js").Steps} steps
 */
export function describeSteps({ stepMs, isBanded, resolutionMs, stats }) {
  const step = printDuration(stepMs);
  const source = resolutionMs ? `a value every ${printDuration(resolutionMs)}` : "all samples";
  const points = stats.tiers.reduce((sum, { pointsRead }) => sum + pointsRead, 0);
  const title = stats.tiers.map((tier) => `${tier.step}: ${printCount(tier.pointsRead)}`).join(", ");
  return aside(
    isBanded ? `Steps of ${step}, each with the mean, minimum and maximum of ${source}. ` : `One value every ${step}. `,
    el(
      "span",
      { title },
      `${printValue(points, "", 3)} points read in ${printValue(stats.timings.evalTotalTime, "seconds", 2)}.`,
    ),
  );
}

/**
 * What is good to know after a look at the answer.
 * @param {Answer} answer
 * @param {State} state
 */
export function notesBelow({ query, chart, infos, metrics, isSelector, isDrawable, isEmpty }, state) {
  const estimatedMs = chart?.steps.estimatedMs;
  const isCounter =
    isSelector && !isEmpty && metrics.some(({ name, type }) => type === "counter" || name.endsWith("_total"));
  const resolutionMs = chart?.steps.resolutionMs ?? 0;
  const widened = widenWindows(query, resolutionMs);
  const lacksMeans =
    isSelector &&
    chart?.lines.some(({ mean, min }) => mean.some((one, step) => Number.isNaN(one) && Number.isFinite(min[step])));
  return [
    lacksMeans &&
      aside(
        "A step with a NaN among its samples has no mean. ",
        link("Draw the numbers alone", exploring(`${oneLine(query)} >= -Inf`)),
        ".",
      ),
    widened !== query &&
      aside(
        `The query is evaluated every ${printDuration(resolutionMs)}, and its windows are shorter, so the chart may miss what lies between them. `,
        link(`Use windows of ${printDuration(resolutionMs)}`, { query: widened }),
        ".",
      ),
    estimatedMs &&
      aside(
        `The hatched stretch, ${printPeriod(...wholeMinutes(estimatedMs), state.zone === "utc")}, is an estimate from rollups, `,
        "since the finer data has expired.",
      ),
    ...infos.filter((info) => !(estimatedMs && info.includes("an estimate from rollups"))).map((info) => aside(info)),
    chart?.sent.some((one) => one.countsHistograms) &&
      aside("A native histogram is drawn as its count. Try histogram_quantile."),
    !isDrawable &&
      aside("A range vector or a string has no chart. A function such as rate makes a range vector drawable."),
    isCounter &&
      !/\boffset\b|@/.test(query) &&
      aside("A counter only grows. ", link("Draw its rate", exploring(`rate(${oneLine(query)}[5m])`)), "."),
    ...metrics
      .filter(({ help }) => help)
      .slice(0, MAX_DESCRIBED)
      .map(({ name, type, unit, help }) => {
        const kind = [type, unit].filter(Boolean).join(", ");
        return aside(el("code", {}, name), `${kind && ` (${kind})`}: ${help}`);
      }),
  ];
}

/**
 * @param {[number, number]} timesMs
 * @returns {[number, number]}
 */
function wholeMinutes([startMs, endMs]) {
  return [Math.floor(startMs / MINUTE_MS) * MINUTE_MS, Math.ceil(endMs / MINUTE_MS) * MINUTE_MS];
}

/**
 * How many series there are, and how many of them are shown.
 * @param {number} total
 * @param {number} drawn
 * @param {number} visible
 */
export function describeCount(total, drawn, visible) {
  const more = Math.min(total, MAX_LINES);
  return [
    el("b", {}, `${drawn < total ? `The first ${drawn} of ` : ""}${printCount(total)} series`),
    visible < drawn && `, ${drawn - visible} hidden. `,
    visible < drawn && link("Show all", { only: [], hide: [] }),
    drawn < more && " ",
    drawn < more && link(more < total ? `Draw ${more}` : "Draw all", { series: String(MAX_LINES) }),
  ];
}
