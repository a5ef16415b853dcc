// The view of where the series are: by metric, then by label, then by value, each with its change since yesterday.

import { exploring, go, link } from "./address.js";
import { Latest, ask } from "./api.js";
import { aside, bar, choice, el, failure, show, table } from "./dom.js";
import { containing } from "./matching.js";
import { printLabel, printMatcher, printSelector } from "./syntax.js";
import { printTime } from "./time.js";
import { printCount } from "./units.js";

/** @typedef {import("./address.js").State} State */
/** @typedef {[name: string, now: number, dayBefore: number]} Row */
/** @typedef {{latestMs: number, series: [number, number], totalRows: number, rows: Row[]}} Counts */

const MAX_SHOWN = 100;

/** @returns {import("./address.js").View} */
export function cardinalityView() {
  const trail = el("div", { class: "toolbar" });
  const summary = el("div");
  const orders = el("div");
  const filter = el("input", { type: "search", placeholder: "Filter", "aria-label": "Filter the rows" });
  const rows = el("div");
  const element = el(
    "section",
    { id: "cardinality", tabindex: -1 },
    trail,
    summary,
    el("div", { class: "toolbar" }, orders, filter),
    rows,
  );
  const loading = new Latest();
  let order = "size";

  /** @param {State} state */
  function render(state) {
    const { metric, label, by } = state;
    const counted = label || (metric || by === "label" ? "" : "__name__");
    // The link that was followed is about to go, and the keyboard's place with it.
    if (element.contains(document.activeElement)) element.focus({ preventScroll: true });
    show(trail, ...breadcrumbs(state));
    filter.value = "";
    element.setAttribute("aria-busy", "true");
    loading.run(
      /** @returns {Promise<import("./api.js").Answer<Counts>>} */
      (signal) => ask("page/cardinality", { "match[]": metric && printSelector(metric), label: counted }, { signal }),
      ({ data }) => {
        const list = () => {
          show(
            orders,
            choice("Order", { size: "Largest", change: "Most changed" }, order, (chosen) => {
              order = chosen;
              list();
            }),
          );
          show(rows, ...listRows(data, state, counted, order, filter.value));
        };
        element.setAttribute("aria-busy", "false");
        show(summary, ...summarize(data, state));
        filter.oninput = list;
        list();
      },
      (error) => {
        element.setAttribute("aria-busy", "false");
        filter.oninput = null;
        show(summary, failure(error));
        show(orders);
        show(rows);
      },
    );
  }

  return { element, render, leave: () => loading.abort() };
}

/** @param {State} state */
function breadcrumbs({ metric, label, by }) {
  if (!metric && !label) {
    const choose = (/** @type {string} */ chosen) => go({ by: chosen });
    return [el("h2", {}, "All series"), choice("Count by", { metric: "By metric", label: "By label" }, by, choose)];
  }
  const parts = [
    link("All series", { metric: "", label: "" }),
    metric && (label ? link(metric, { label: "" }) : metric),
    label,
  ];
  const query = label
    ? `count by (${printLabel(label)}) (${printSelector(metric, [printMatcher(label, "", "!=")])})`
    : `count(${printSelector(metric)})`;
  return [
    el("h2", {}, ...parts.filter(Boolean).flatMap((part, at) => (at ? [" › ", part] : [part]))),
    metric && link("Draw the count over time", { ...exploring(query), range: "7d", end: "" }),
  ];
}

/**
 * @param {Counts} counts
 * @param {State} state
 */
function summarize({ series: [now, dayBefore], latestMs }, { zone }) {
  const since = dayBefore ? [change(now, dayBefore), " since yesterday"] : ["none a day before"];
  return [
    el("p", { class: "figure" }, el("b", {}, printCount(now)), " series, ", ...since),
    aside(
      `Counted over the two hours up to ${printTime(latestMs, zone === "utc")}, and over the same hours a day before.`,
    ),
  ];
}

/**
 * @param {Counts} counts
 * @param {State} state
 * @param {string} counted The label whose values the rows are. Empty if the rows are labels.
 * @param {string} order
 * @param {string} typed
 */
function listRows({ rows, totalRows }, { metric, label }, counted, order, typed) {
  const wanted = new Set(
    containing(
      rows.map(([name]) => name),
      typed,
    ),
  );
  const weight = (/** @type {Row} */ [, now, dayBefore]) => (order === "size" ? now : Math.abs(now - dayBefore));
  const shown = rows
    .filter(([name]) => wanted.has(name))
    .sort((a, b) => weight(b) - weight(a))
    .slice(0, MAX_SHOWN);
  const most = Math.max(...rows.map(([, now]) => now));
  /** @type {(name: string) => Partial<State>} */
  const target = (name) => {
    if (label) return exploring(printSelector(metric, [printMatcher(label, name)]));
    return counted ? { metric: name } : { label: name };
  };
  /** @type {[string, string][]} */
  const columns = [
    [label ? "Value" : counted ? "Metric" : "Label", "name"],
    ["", "share wide"],
    [counted ? "Series" : "Values", "end"],
    ["Change", "end"],
  ];
  const cells = shown.map(([name, now, before]) => [
    link(name, target(name)),
    bar(now / most),
    printCount(now),
    change(now, before),
  ]);
  return [
    shown.length ? table(columns, cells) : aside("There is nothing to list."),
    shown.length < totalRows && aside(`${shown.length} of ${printCount(totalRows)} rows.`),
    typed &&
      rows.length < totalRows &&
      aside(`The filter looks only at the ${printCount(rows.length)} largest and most changed.`),
  ];
}

/**
 * @param {number} now
 * @param {number} before
 */
function change(now, before) {
  if (now === before) return el("span", { class: "aside" }, "±0");
  return el(
    "span",
    { class: now > before ? "up" : "down" },
    (now > before ? "+" : "−") + printCount(Math.abs(now - before)),
  );
}
