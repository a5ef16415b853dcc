// The view of the queries that run now, and of those that have cost the most.

import { exploring, link } from "./address.js";
import { Latest, ask, poll } from "./api.js";
import { aside, choice, el, failure, show, table, update } from "./dom.js";
import { printDuration, printRfc3339 } from "./time.js";
import { printCount, printValue } from "./units.js";

/**
 * @typedef {{route: string, query: string | null, start: number | null, end: number | null, client: string,
 *   credential: string | null, pointsRead: number}} Query
 * @typedef {Query & {id: number, state: string, ageSeconds: number, memoryBytes: number}} Active
 * @typedef {Query & {count: number, failures: number, sumDurationSeconds: number, avgDurationSeconds: number}} Ranked
 */

const PAUSE_MS = 2000;
const RANKINGS = {
  topBySumDuration: "Total time",
  topByAvgDuration: "Mean time",
  topByCount: "Runs",
  topByPointsRead: "Points",
};
const RUNS_PROMQL = /^\/(api\/v1\/query(_range)?|page\/chart)$/;

/** @returns {import("./address.js").View} */
export function queriesView() {
  const [active, top, rankings] = [el("div"), el("div"), el("div")];
  const element = el(
    "div",
    { class: "view" },
    el("section", { id: "active" }, el("h2", {}, "Running now"), active),
    el(
      "section",
      { id: "top" },
      el("div", { class: "toolbar" }, el("h2", {}, "Costliest of the last one to two hours"), rankings),
      top,
    ),
  );
  const loading = new Latest();
  let ranking = "topBySumDuration";
  let stopPolling = () => {};

  function load() {
    return loading.run(
      /** @returns {Promise<[{data: Active[]}, {data: Record<string, Ranked[]>}]>} */
      (signal) =>
        Promise.all([
          ask("api/v1/status/active_queries", {}, { signal }),
          ask("api/v1/status/top_queries", {}, { signal }),
        ]),
      ([running, ranked]) => {
        update(active, ...activeTable(running.data));
        update(top, rankedTable(ranked.data[ranking]));
      },
      (error) => {
        update(active, failure(error));
        update(top);
      },
    );
  }

  function render() {
    show(
      rankings,
      choice("Rank by", RANKINGS, ranking, (chosen) => {
        ranking = chosen;
        render();
      }),
    );
    stopPolling();
    stopPolling = poll(load, PAUSE_MS);
    load();
  }

  return { element, render, leave: () => stopPolling() };
}

/** @param {Active[]} queries */
function activeTable(queries) {
  if (!queries.length) return [aside("No query is running.")];
  /** @type {[string, string][]} */
  const columns = [
    ["Query", "text"],
    ["Id", "end"],
    ["State", ""],
    ["Age", "end"],
    ["Memory", "end"],
    ["Points", "end"],
  ];
  const rows = queries.map((one) => [
    describe(one),
    String(one.id),
    one.state,
    printValue(one.ageSeconds, "seconds", 2),
    printValue(one.memoryBytes, "bytes", 3),
    printValue(one.pointsRead, "", 3),
  ]);
  const cancel = el("code", {}, "POST /api/v1/admin/cancel_query?id=ID");
  return [
    table(columns, rows),
    aside("A web page may not use admin routes. To stop a query, send ", cancel, " with curl."),
  ];
}

/** @param {Ranked[]} queries */
function rankedTable(queries) {
  if (!queries.length) return aside("No query has ended lately.");
  /** @type {[string, string][]} */
  const columns = [
    ["Query", "text"],
    ["Total time", "end"],
    ["Mean time", "end"],
    ["Runs", "end"],
    ["Points", "end"],
  ];
  const rows = queries.map((one) => [
    describe(one),
    printValue(one.sumDurationSeconds, "seconds", 3),
    printValue(one.avgDurationSeconds, "seconds", 3),
    el("span", {}, printCount(one.count), one.failures > 0 && el("small", {}, `${printCount(one.failures)} failed`)),
    printValue(one.pointsRead, "", 3),
  ]);
  return table(columns, rows);
}

/**
 * A query's text, as a link to its chart if it is PromQL, and where the query came from.
 * @param {Query} query
 */
function describe({ route, query, start, end, client, credential }) {
  const spanMs = start !== null && end !== null ? 1000 * (end - start) : 0;
  const time = new Date(1000 * (end ?? NaN)).getTime();
  const range = {
    range: spanMs >= 1000 ? printDuration(spanMs) : "1h",
    end: Number.isNaN(time) ? "" : printRfc3339(time),
  };
  // A text that ends in an ellipsis has been cut.
  const text =
    query && RUNS_PROMQL.test(route) && !query.endsWith("…") ? link(query, { ...exploring(query), ...range }) : query;
  const origin = [
    route,
    spanMs > 0 && `over ${printDuration(spanMs, 2)}`,
    `from ${client}`,
    credential && `as ${credential}`,
  ];
  return el("div", {}, el("code", {}, text), el("small", {}, origin.filter(Boolean).join(" ")));
}
