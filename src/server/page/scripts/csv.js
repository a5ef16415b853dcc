// A chart's numbers as CSV.

import { endOf } from "./series.js";
import { printRfc3339 } from "./time.js";
import { printNumber } from "./units.js";

/**
 * One row for each step, with the time of its end in UTC. With a band, each line has three columns.
 * @param {import("./series.js").Steps} steps
 * @param {import("./series.js").Line[]} lines
 */
export function toCsv(steps, lines) {
  const parts = steps.isBanded ? /** @type {const} */ (["mean", "min", "max"]) : /** @type {const} */ (["mean"]);
  const names = lines.flatMap(({ name }) => parts.map((part) => field(steps.isBanded ? `${name} ${part}` : name)));
  const columns = lines.flatMap((line) => parts.map((part) => line[part]));
  const rows = Array.from({ length: steps.steps }, (_, step) => [
    printRfc3339(endOf(steps, step)),
    ...columns.map((values) => values[step]).map((value) => (value === null ? "" : printNumber(value))),
  ]);
  return [["time", ...names], ...rows].map((row) => `${row.join(",")}\r\n`).join("");
}

/**
 * A series' name starts with a letter, `_`, `:` or a brace, so no spreadsheet takes it for a formula. But a
 * spreadsheet that splits at semicolons would start a cell within a label's value, so they get PromQL's escape.
 * @param {string} name
 */
function field(name) {
  return /[",]/.test(name) ? `"${name.replaceAll('"', '""').replaceAll(";", "\\x3b")}"` : name;
}
