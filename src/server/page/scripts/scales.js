// Chooses the ticks of a chart's axes.

import { DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, YEAR_MS, fieldsOf, timeOf, twoDigits } from "./time.js";
import { scaleOf } from "./units.js";

const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
/** @type {[field: number, lengthMs: number, counts: number[]][]} The intervals between ticks, the shortest first. */
const INTERVALS = [
  [5, SECOND_MS, [1, 2, 5, 10, 15, 30]],
  [4, MINUTE_MS, [1, 2, 5, 10, 15, 30]],
  [3, HOUR_MS, [1, 2, 3, 6, 12]],
  [2, DAY_MS, [1, 2, 3, 7, 15]],
  [1, YEAR_MS / 12, [1, 2, 3, 6]],
  [0, YEAR_MS, [1, 2, 5, 10, 20, 50, 100, 200]],
];

/**
 * Ticks at round times of the calendar.
 * @param {import("./range.js").Range} range
 * @param {number} most
 * @param {boolean} isUtc
 */
export function timeTicks({ startMs, endMs }, most, isUtc) {
  const all = INTERVALS.flatMap(([field, lengthMs, counts]) => counts.map((count) => ({ field, lengthMs, count })));
  const { field, lengthMs, count } =
    all.find((one) => (endMs - startMs) / (one.lengthMs * one.count) <= most) ?? all[all.length - 1];
  const fields = fieldsOf(startMs, isUtc).slice(0, field + 1);
  const first = field === 1 || field === 2 ? 1 : 0;
  /** @type {{timeMs: number, label: string}[]} */
  const ticks = [];
  // Days differ in length, and so are counted by the calendar. Counting hours so would skip one that comes twice.
  const after = (/** @type {number} */ timeMs) => {
    fields[field]++;
    return lengthMs < DAY_MS ? timeMs + lengthMs : timeOf(fields, isUtc);
  };
  for (let timeMs = timeOf(fields, isUtc); timeMs <= endMs; timeMs = after(timeMs)) {
    const at = fieldsOf(timeMs, isUtc);
    // A tick late in a month would crowd that of the next month's first day.
    const isCrowded = field === 2 && count > 1 && at[2] > 31 - count;
    const isNew = timeMs >= startMs && timeMs !== ticks.at(-1)?.timeMs;
    if ((at[field] - first) % count === 0 && !isCrowded && isNew) ticks.push({ timeMs, label: tickLabel(at, field) });
  }
  return ticks;
}

/**
 * @param {number[]} fields
 * @param {number} field The finest field that differs between the ticks.
 */
function tickLabel([year, month, day, ...clock], field) {
  if (field <= 1) return month === 1 ? String(year) : MONTHS[month - 1];
  if (clock.every((part) => part === 0)) return `${MONTHS[month - 1]} ${day}`;
  const parts = clock.slice(0, field === 5 ? 3 : 2);
  return parts.map(twoDigits).join(":");
}

/**
 * An axis from one round value to another that encloses `min` and `max`.
 * @param {number} min
 * @param {number} max
 * @param {string} unit
 * @param {number} parts Roughly how many intervals the axis has.
 */
export function valueAxis(min, max, unit, parts) {
  const largest = Math.max(Math.abs(min), Math.abs(max));
  const { size, suffix } = scaleOf(largest, unit);
  // An axis that nearly reaches zero may as well show it.
  const [least, most] = [min > 0 && min < max / 4 ? 0 : min / size, max / size];
  // Divided first, since the difference of two floats can overflow.
  let rough = most / parts - least / parts;
  const isFlat = rough <= (largest / size) * 1e-13 || rough < 1e-300;
  if (isFlat) rough = largest < 1e-290 ? 1 : largest / size / parts;
  const power = 10 ** Math.floor(Math.log10(rough));
  const part = ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10) * power;
  const low = Math.floor(least / part) - Number(isFlat && min !== 0);
  const high = Math.ceil(most / part) + Number(isFlat);
  const isPlain = part >= 1e-9 && largest / size < 1e15;
  const decimals = Math.max(0, -Math.floor(Math.log10(part)));
  const ticks = Array.from({ length: high - low + 1 }, (_, at) => {
    const value = (low + at) * part;
    const digits = isPlain ? value.toFixed(decimals) : Number(value.toPrecision(14)).toExponential();
    return { share: at / (high - low), label: value === 0 ? "0" : digits + suffix };
  });
  return {
    ticks,
    /** How far up the axis a value lies, from 0 to 1. */
    shareOf: (/** @type {number} */ value) => (value / size / part - low) / (high - low),
    /** The significant digits that tell values on this axis apart. */
    digits: Math.min(15, 3 + Math.max(1, Math.ceil(Math.log10(Math.max(Math.abs(low), Math.abs(high)) / parts)))),
  };
}
