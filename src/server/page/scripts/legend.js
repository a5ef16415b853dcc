// The legend: a row of figures for each line, which also hides or isolates the line.

import { go } from "./address.js";
import { button, el } from "./dom.js";
import { summarize, totalsOf } from "./series.js";
import { printValue } from "./units.js";

/** @typedef {import("./series.js").Line} Line */

const FIGURES = ["Min", "Mean", "Max", "Last"];

/**
 * @param {{steps: import("./series.js").Steps, answeredMs: number, lines: Line[], shared: string, unit: string}} chart
 * @param {Line[]} visible
 * @param {(line: Line | undefined) => void} emphasize
 */
export function legend({ steps, answeredMs, lines, shared, unit }, visible, emphasize) {
  const figures = (/** @type {(number | null | undefined)[]} */ values) =>
    values.map((value) => el("td", { class: "end" }, value !== undefined && printValue(value, unit)));
  const rows = lines.map((line) => {
    const isVisible = visible.includes(line);
    const isIsolated = isVisible && visible.length === 1;
    const box = el("input", {
      type: "checkbox",
      class: line.style,
      checked: isVisible,
      title: "Show or hide this line",
      "aria-label": `Show ${line.shortName}`,
      "data-key": `show ${line.name}`,
      change: () => showOnly(lines, isVisible ? visible.filter((other) => other !== line) : [...visible, line]),
    });
    const name = button(line.shortName, () => showOnly(lines, isIsolated ? lines : [line]), {
      title: isIsolated ? "Show all lines" : "Show only this line",
      "data-key": `isolate ${line.name}`,
    });
    const [enter, leave] = [() => emphasize(line), () => emphasize(undefined)];
    return el(
      "tr",
      { class: !isVisible && "off", mouseenter: enter, mouseleave: leave, focusin: enter, focusout: leave },
      el("td", { class: "name" }, el("div", {}, box, name)),
      ...figures(summarize(line)),
    );
  });

  const sums = totalsOf(steps, visible, answeredMs);
  // The lines have their extremes at different moments, so the total's own are not known.
  const [, mean, , last] = summarize({ mean: sums, min: sums, max: sums });
  const total = [
    el("th", { scope: "row" }, `Total of ${visible.length}`),
    ...figures([undefined, mean, undefined, last]),
  ];
  const head = FIGURES.map((figure) => el("th", { scope: "col", class: "end" }, figure));
  return el(
    "table",
    { class: "legend" },
    el("thead", {}, el("tr", {}, el("th", { scope: "col", class: "name" }, shared || "Series"), ...head)),
    el("tbody", {}, ...rows),
    visible.length > 1 && el("tfoot", {}, el("tr", {}, ...total)),
  );
}

/**
 * @param {Line[]} lines
 * @param {Line[]} wanted
 */
function showOnly(lines, wanted) {
  const hide = lines.filter((line) => !wanted.includes(line)).map(({ name }) => name);
  const only = wanted.map(({ name }) => name);
  // The shorter list, since proxies limit the length of an address.
  go(only.length && only.length <= hide.length ? { only, hide: [] } : { only: [], hide }, { amends: true });
}
