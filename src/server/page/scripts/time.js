// Reads and writes durations and times, in the browser's time zone or in UTC.

export const SECOND_MS = 1000;
export const MINUTE_MS = 60 * SECOND_MS;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;
export const YEAR_MS = 365 * DAY_MS;

/** @type {Record<string, number>} PromQL's units, the largest first. */
const UNITS_MS = { y: YEAR_MS, w: 7 * DAY_MS, d: DAY_MS, h: HOUR_MS, m: MINUTE_MS, s: SECOND_MS, ms: 1 };
/** The times whose years have four digits, in every zone. */
export const CALENDAR = { startMs: Date.UTC(1000, 0, 2), endMs: Date.UTC(9999, 11, 30) };
const DATE =
  /^(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T]+(\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)?)?)?)?\s*(Z|UTC|[+-]\d\d:\d\d)?$/i;

/**
 * Reads a duration such as `1h30m` or `1.5d`.
 * @param {string} text
 */
export function parseDuration(text) {
  const parts = [...text.matchAll(/(\d+(?:\.\d+)?)(ms|[ywdhms])/gy)];
  if (!text || parts.map(([part]) => part).join("") !== text) return undefined;
  return Math.round(parts.reduce((sum, [, count, unit]) => sum + Number(count) * UNITS_MS[unit], 0));
}

/**
 * Writes a duration as PromQL does, but without weeks.
 * @param {number} durationMs
 */
export function printDuration(durationMs, maxParts = Infinity) {
  const parts = [];
  let restMs = Math.round(durationMs);
  for (const [unit, unitMs] of Object.entries(UNITS_MS)) {
    if (unit === "w" || restMs < unitMs) continue;
    parts.push(`${Math.floor(restMs / unitMs)}${unit}`);
    restMs %= unitMs;
  }
  return parts.slice(0, maxParts).join("") || "0s";
}

/**
 * The year, month, day, hour, minute and second of a time.
 * @param {number} timeMs
 * @param {boolean} isUtc
 */
export function fieldsOf(timeMs, isUtc) {
  const d = new Date(timeMs);
  return isUtc
    ? [d.getUTCFullYear(), d.getUTCMonth() + 1, d.getUTCDate(), d.getUTCHours(), d.getUTCMinutes(), d.getUTCSeconds()]
    : [d.getFullYear(), d.getMonth() + 1, d.getDate(), d.getHours(), d.getMinutes(), d.getSeconds()];
}

/**
 * The reverse of `fieldsOf`. A field that is too large carries over.
 * @param {number[]} fields
 * @param {boolean} isUtc
 */
export function timeOf([year, month = 1, day = 1, hour = 0, minute = 0, second = 0], isUtc) {
  if (isUtc) return Date.UTC(year, month - 1, day, hour, minute, second);
  return new Date(year, month - 1, day, hour, minute, second).getTime();
}

/**
 * Reads `now`, `now-2h`, `2h` for the same, a date with or without a time and a zone, or seconds since 1970.
 * @param {string} typed
 * @param {number} nowMs
 * @param {boolean} isUtc Holds for a date that names no zone.
 */
export function parseTime(typed, nowMs, isUtc) {
  const text = typed.trim();
  const timeMs = parseRelative(text, nowMs) ?? parseDate(text, isUtc) ?? parseUnix(text);
  return timeMs !== undefined && timeMs >= CALENDAR.startMs && timeMs <= CALENDAR.endMs ? timeMs : undefined;
}

/**
 * @param {string} text
 * @param {number} nowMs
 */
function parseRelative(text, nowMs) {
  if (/^now$/i.test(text)) return nowMs;
  const [, sign, duration = ""] = /^(?:now)?([+-]?)(.*?)(?:ago)?$/.exec(text.replaceAll(" ", "")) ?? [];
  const durationMs = parseDuration(duration);
  return durationMs === undefined ? undefined : nowMs + (sign === "+" ? durationMs : -durationMs);
}

/**
 * @param {string} text
 * @param {boolean} isUtc
 */
function parseDate(text, isUtc) {
  const match = DATE.exec(text);
  if (!match) return undefined;
  const fields = match.slice(1, 7).filter(Boolean).map(Number);
  const [fraction = "0", zone] = match.slice(7);
  // A field that carries over, as in the 30th of February, is a mistake.
  const carried = fieldsOf(timeOf(fields, true), true);
  if (fields.some((field, at) => field !== carried[at])) return undefined;
  const [, sign, hours = 0, minutes = 0] = /([+-])(\d\d):(\d\d)/.exec(zone ?? "") ?? [];
  const offsetMs = (sign === "-" ? -1 : 1) * (Number(hours) * HOUR_MS + Number(minutes) * MINUTE_MS);
  return timeOf(fields, isUtc || Boolean(zone)) + Math.round(1000 * Number(fraction)) - offsetMs;
}

/** @param {string} text */
function parseUnix(text) {
  if (!/^\d{9,}(\.\d+)?$/.test(text)) return undefined;
  // As seconds, a larger number would be thousands of years away.
  return Math.round(Number(text) < 1e11 ? 1000 * Number(text) : Number(text));
}

/**
 * Writes a time as `2026-01-31 12:00:05`, without the seconds if they are 0. When the clocks go back an hour comes
 * twice, and the second one is written with its offset, so that it reads back.
 * @param {number} timeMs
 * @param {boolean} isUtc
 */
export function printTime(timeMs, isUtc) {
  const fields = fieldsOf(timeMs, isUtc);
  const [year, month, day, hour, minute, second] = fields.map(twoDigits);
  const offset = timeMs - timeOf(fields, isUtc) >= SECOND_MS ? ` ${printOffset(timeMs)}` : "";
  return `${year}-${month}-${day} ${hour}:${minute}${second === "00" ? "" : `:${second}`}${offset}`;
}

/** @param {number} timeMs */
function printOffset(timeMs) {
  const behind = Math.round(new Date(timeMs).getTimezoneOffset());
  const minutes = Math.abs(behind);
  return `${behind > 0 ? "-" : "+"}${twoDigits(Math.floor(minutes / 60))}:${twoDigits(minutes % 60)}`;
}

/** @param {number} field */
export function twoDigits(field) {
  return String(field).padStart(2, "0");
}

/**
 * Writes the time from one moment to another, with the date only once if they share it.
 * @param {number} startMs
 * @param {number} endMs
 * @param {boolean} isUtc
 */
export function printPeriod(startMs, endMs, isUtc) {
  const [start, end] = [printTime(startMs, isUtc), printTime(endMs, isUtc)];
  return `${start} to ${start.slice(0, 10) === end.slice(0, 10) ? end.slice(11) : end}`;
}

/** @param {number} timeMs */
export function printRfc3339(timeMs) {
  return new Date(timeMs).toISOString().replace(".000", "");
}
