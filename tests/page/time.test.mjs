import assert from "node:assert/strict";
import test from "node:test";

import { decode, encode } from "../../src/server/page/scripts/address.js";
import { describeRange, parseTyped, resolveRange } from "../../src/server/page/scripts/range.js";
import { timeTicks } from "../../src/server/page/scripts/scales.js";
import {
  DAY_MS,
  HOUR_MS,
  parseDuration,
  parseTime,
  printDuration,
  printTime,
} from "../../src/server/page/scripts/time.js";

process.env.TZ = "America/New_York";
const at = Date.parse;
const NOW = at("2026-07-01T12:00:00Z");

test("a duration reads back, and anything else is none", () => {
  for (const text of ["2h", "1h30m", "10y", "45d3s", "1s500ms"]) assert.equal(printDuration(parseDuration(text)), text);
  assert.deepEqual(["1.5d", "2w"].map(parseDuration), [36 * HOUR_MS, 14 * DAY_MS]);
  for (const text of ["", "5", "h", "1h x", "-1h", "1M", "1 h"]) assert.equal(parseDuration(text), undefined, text);
});

test("a typed time is in the chosen zone unless it names one", () => {
  for (const [text, isUtc, expected] of [
    ["2026-03-01 14:00", true, "2026-03-01T14:00Z"],
    ["2026-03-01 14:00", false, "2026-03-01T19:00Z"],
    ["2026-06-01", false, "2026-06-01T04:00Z"],
    [" 2019 ", true, "2019-01-01T00:00Z"],
    ["2026-03-01T14:00:05.5+05:30", false, "2026-03-01T08:30:05.500Z"],
    ["2026-03-01 14:00 UTC", false, "2026-03-01T14:00Z"],
    ["now - 2h", true, "2026-07-01T10:00Z"],
    ["2d ago", true, "2026-06-29T12:00Z"],
    ["now+1h", true, "2026-07-01T13:00Z"],
    ["1700000000", false, "2023-11-14T22:13:20Z"],
    ["1700000000000", false, "2023-11-14T22:13:20Z"],
  ]) {
    assert.equal(parseTime(text, NOW, isUtc), at(expected), text);
  }
  for (const text of ["", "soon", "2026-02-30", "2026-13", "2026-01-01 24:00", "0001", "now-9000y", "1".repeat(30)]) {
    assert.equal(parseTime(text, NOW, true), undefined, text);
  }
});

test("a time in the hour that comes twice reads back", () => {
  const timesMs = ["2026-11-01T05:30Z", "2026-11-01T06:30Z", "2026-11-01T07:30Z"].map(at);
  const texts = timesMs.map((timeMs) => printTime(timeMs, false));
  assert.deepEqual(texts, ["2026-11-01 01:30", "2026-11-01 01:30 -05:00", "2026-11-01 02:30"]);
  assert.deepEqual(
    texts.map((text) => parseTime(text, NOW, false)),
    timesMs,
  );
});

test("a range ends now, or at the newest sample if all data is older", () => {
  const state = { range: "2h", end: "", zone: "local" };
  assert.deepEqual(resolveRange(state, NOW, NOW - HOUR_MS), { startMs: NOW - 2 * HOUR_MS, endMs: NOW, isLive: true });
  assert.equal(resolveRange(state, NOW, NOW - DAY_MS).endMs, NOW - DAY_MS);
  assert.equal(resolveRange(state, NOW, NOW - DAY_MS, NOW - DAY_MS).endMs, NOW, "the status is a day old");
  assert.equal(resolveRange({ ...state, end: "2020-01-01T00:00:00Z" }, NOW).endMs, at("2020-01-01T00:00Z"));
  for (const range of ["nonsense", "0s", "201y"])
    assert.throws(() => resolveRange({ ...state, range }, NOW), /duration/);
  assert.throws(() => resolveRange({ ...state, end: "x" }, NOW), /not a time/);
});

test("a range that is moved stops at the present, and one that is typed may pass it", () => {
  assert.deepEqual(describeRange({ startMs: NOW, endMs: NOW + HOUR_MS }, NOW), { range: "1h", end: "" });
  assert.deepEqual(parseTyped("now-90m", "", NOW + 300, true), { range: "1h30m", end: "" });
  assert.deepEqual(parseTyped("2026", "2027", NOW, true), { range: "1y", end: "2027-01-01T00:00:00Z" });
  assert.throws(() => parseTyped("now", "1h", NOW, true), /start before/);
});

test("ticks fall on round local times, also across a change of the clocks", () => {
  const labels = (start, end, most) =>
    timeTicks({ startMs: at(start), endMs: at(end) }, most, false).map(({ label }) => label);
  assert.deepEqual(labels("2026-03-08T04:30Z", "2026-03-08T08:30Z", 5), ["Mar 8", "01:00", "03:00", "04:00"]);
  assert.deepEqual(labels("2026-11-01T04:30Z", "2026-11-01T07:30Z", 5), ["01:00", "01:00", "02:00"]);
  assert.deepEqual(labels("2026-11-01T06:10Z", "2026-11-01T06:30Z", 3), ["01:10", "01:20", "01:30"]);
  assert.deepEqual(labels("2025-09-15", "2026-09-01", 5), ["Oct", "2026", "Apr", "Jul"]);
  assert.deepEqual(labels("2026-01-10", "2026-02-09", 5), ["Jan 15", "Jan 22", "Feb 1", "Feb 8"]);
  assert.deepEqual(labels("2016-07-01", "2026-07-01", 3), ["2020", "2025"]);
});

test("an address holds the whole state, and nothing that is the default", () => {
  const state = { ...decode(""), query: "a # b\n+ c&d", end: "2026-01-01T00:00:00Z", hide: ['m{a="1"}', "n"] };
  assert.deepEqual(decode(encode(state)), state);
  assert.equal(encode(decode("?query=up&range=1h&other=1")), "query=up");
});
