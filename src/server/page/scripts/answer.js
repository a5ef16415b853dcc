// Runs the query of an address, and gathers all that the page shows of its answer.

import { ask } from "./api.js";
import { findUnknown, loadMetadata } from "./catalog.js";
import { rangeOf } from "./range.js";
import { linesOf } from "./series.js";
import { nowMs } from "./status.js";
import { isDrawable, selectorsOf } from "./syntax.js";
import { MAX_ROWS } from "./tables.js";
import { unitOfCount, unitOfQuery } from "./units.js";

/** @typedef {{about: import("./series.js").Steps, series: import("./series.js").Sent[]}} ChartData */
/** @typedef {Awaited<ReturnType<typeof loadAnswer>>} Answer */

/** A step gets at least this many pixels. */
const STEP_WIDTH = 2;
/** Few enough steps for a narrow window would be too few for its table and its CSV. */
const MIN_POINTS = 200;
const MAX_POINTS = 1000;

/**
 * The answer has either a `chart` or an `instant`.
 * @param {import("./address.js").State} state
 * @param {number} width Of the chart, in pixels.
 * @param {AbortSignal} signal
 */
export async function loadAnswer(state, width, signal) {
  const { query, band, series } = state;
  const range = rangeOf(state);
  /** @type {import("./api.js").Answer<import("./syntax.js").Tree>} */
  const { data: tree } = await ask("api/v1/parse_query", { query }, { signal });
  const metadata = loadMetadata();
  const [start, end] = [range.startMs / 1000, range.endMs / 1000];
  const points = Math.min(Math.max(Math.round(width / STEP_WIDTH), MIN_POINTS), MAX_POINTS);
  const hasChart = state.tab !== "instant" && isDrawable(tree);
  /** @type {import("./api.js").Answer<ChartData | import("./tables.js").Instant>} */
  const reply = await (hasChart
    ? ask("page/chart", { query, start, end, points, band, series }, { signal })
    : ask("api/v1/query", { query, time: end, limit: MAX_ROWS }, { signal }));

  const { data, warnings = [], infos = [] } = reply;
  const isEmpty = ("about" in data ? data.series : data.result).length === 0;
  const selectors = selectorsOf(tree);
  const metrics = [
    ...new Set(selectors.flat().flatMap((m) => (m.name === "__name__" && m.type === "=" ? [m.value] : []))),
  ];
  // A lone selector that has found series names nothing unknown. And the answer is worth showing without this advice.
  const isFound = !isEmpty && selectors.length === 1 && !/\b(absent|vector)/.test(query);
  const unknown = isFound ? [] : await findUnknown(selectors, isEmpty).catch(() => []);
  const metadataOf = await metadata;
  const unit = unitOfQuery(tree, (metric) => metadataOf(metric).unit);
  const countsHistograms = "about" in data && data.series.some((one) => one.countsHistograms);
  return {
    query,
    range,
    chart:
      "about" in data
        ? { steps: data.about, answeredMs: nowMs(), sent: data.series, ...linesOf(data.series) }
        : undefined,
    instant: "about" in data ? undefined : data,
    isEmpty,
    isDrawable: isDrawable(tree),
    isSelector: tree.type === "vectorSelector",
    unit: countsHistograms ? unitOfCount(unit) : unit,
    metrics: metrics.map((name) => ({ name, ...metadataOf(name) })),
    unknown,
    warnings,
    infos,
  };
}
