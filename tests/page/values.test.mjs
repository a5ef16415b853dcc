import assert from "node:assert/strict";
import test from "node:test";

import { toCsv } from "../../src/server/page/scripts/csv.js";
import { valueAxis } from "../../src/server/page/scripts/scales.js";
import { linesOf, summarize, totalsOf } from "../../src/server/page/scripts/series.js";
import { printValue, unitOfMetric, unitOfQuery } from "../../src/server/page/scripts/units.js";

test("a value reads well in its unit", () => {
  for (const [value, unit, text] of [
    [1536, "bytes", "1.5 KiB"],
    [-3 * 2 ** 30, "bytes/s", "-3 GiB/s"],
    [0.00025, "seconds", "250 µs"],
    [5400, "seconds", "1.5 h"],
    [0.25, "seconds/s", "0.25 s/s"],
    [0.125, "ratio", "12.5%"],
    [1_234_567, "", "1.235M"],
    [1500, "/s", "1.5k/s"],
    [3, "constructor", "3 constructor"],
    [0, "seconds", "0 s"],
    [1e300, "", "1e+300"],
    [-Infinity, "bytes", "-Inf"],
    [NaN, "", "NaN"],
    [null, "", "–"],
  ]) {
    assert.equal(printValue(value, unit), text);
  }
});

test("the unit of a query follows from its metrics and what it does with them", () => {
  const metric = (value) => ({ matchers: [{ name: "__name__", type: "=", value }] });
  const call = (name, ...args) => ({
    func: { name, argTypes: args.map((arg) => (arg.val ? "scalar" : "vector")) },
    args,
  });
  const number = (val) => ({ type: "numberLiteral", val });
  const binary = (lhs, op, rhs) => ({ type: "binaryExpr", op, lhs, rhs });
  const share = binary(metric("free_bytes"), "/", metric("size_bytes"));
  for (const [tree, unit] of [
    [{ type: "aggregation", op: "sum", expr: call("rate", metric("sent_bytes_total")) }, "bytes/s"],
    [{ type: "aggregation", op: "count", expr: metric("free_bytes") }, ""],
    [call("histogram_quantile", number("0.9"), call("rate", metric("wait_seconds_bucket"))), "seconds"],
    [binary(call("rate", metric("wait_seconds_sum")), "/", call("rate", metric("wait_seconds_count"))), "seconds"],
    [binary(number("1"), "-", share), "ratio"],
    [binary(number("100"), "*", share), "percent"],
    [binary(metric("free_bytes"), "/", number("1024")), ""],
    [binary(metric("free_bytes"), ">", number("5")), "bytes"],
    [metric("process_start_time_seconds"), ""],
  ]) {
    assert.equal(unitOfQuery(tree, unitOfMetric), unit, JSON.stringify(tree));
  }
  assert.equal(unitOfMetric("system.memory.usage", "By"), "bytes");
});

test("any values get a few distinct ticks that enclose them", () => {
  const labels = (...args) => valueAxis(...args).ticks.map(({ label }) => label);
  assert.deepEqual(labels(3, 78, "", 4), ["0", "20", "40", "60", "80"]);
  assert.deepEqual(labels(0, 2 ** 31, "bytes", 2), ["0", "1 GiB", "2 GiB"]);
  const edges = [0, 1, 1 + Number.EPSILON, 1e9, 1e9 + 1, -7, 5e-324, 1e-20, Number.MAX_VALUE, -Number.MAX_VALUE];
  for (const [min, max] of edges.flatMap((a) => edges.filter((b) => a <= b).map((b) => [a, b]))) {
    for (const unit of ["", "ratio", "seconds"]) {
      const axis = valueAxis(min, max, unit, 5);
      assert.ok(axis.ticks.length >= 2 && axis.ticks.length <= 8, `${min} ${max} ${unit}`);
      assert.ok(axis.shareOf(min) > -1e-3 && axis.shareOf(max) < 1.001, `${min} ${max} ${unit}`);
      if (Math.max(-min, max) < 1e300) assert.equal(new Set(labels(min, max, unit, 5)).size, axis.ticks.length);
    }
  }
});

test("lines are named by what tells them apart, and twenty differ in style", () => {
  const sent = Array.from({ length: 20 }, (_, at) => ({ labels: { __name__: "m", job: "j", n: `${at}` }, mean: [] }));
  const { lines, shared } = linesOf(sent);
  assert.deepEqual([shared, lines[3].shortName, lines[3].name], ['m{job="j"}', 'n="3"', 'm{job="j", n="3"}']);
  assert.equal(new Set(lines.map(({ style }) => style)).size, 20);
  assert.deepEqual(
    summarize({ mean: [2, NaN, 4, null], min: [1, NaN, 3, null], max: [9, NaN, 5, null] }),
    [1, 3, 9, 4],
  );
  assert.deepEqual(summarize({ mean: [NaN], min: [1], max: [9] }), [1, null, 9, NaN]);
});

test("CSV has every digit, quotes label text, and starts no formula", () => {
  const labels = { __name__: "=1+1", a: 'x,"y"\n' };
  const { lines } = linesOf([{ labels, mean: [0.1 + 0.2, null], min: ["-Inf", null], max: ["NaN", null] }]);
  const name = String.raw`{""=1+1"", a=""x,\""y\""\n""}`;
  assert.deepEqual(toCsv({ firstMs: 0, stepMs: 60_000, steps: 2, isBanded: true }, lines).split("\r\n"), [
    `time,"${name} mean","${name} min","${name} max"`,
    "1970-01-01T00:00:00Z,0.30000000000000004,-Inf,NaN",
    "1970-01-01T00:01:00Z,,,",
    "",
  ]);
});

test("no label's value starts a cell where semicolons separate them", () => {
  const { lines } = linesOf([{ labels: { a: "x;=1+1" }, mean: [] }]);
  assert.equal(toCsv({ steps: 0, isBanded: false }, lines), String.raw`time,"{a=""x\x3b=1+1""}"` + "\r\n");
});

test("a step that is under way has no total while a series' sample is awaited", () => {
  const [steps, lines] = [{ firstMs: 10, stepMs: 10, steps: 2 }, [{ mean: [1, 1] }, { mean: [2, null] }]];
  assert.deepEqual(totalsOf(steps, lines, 11), [3, null]);
  assert.deepEqual(totalsOf(steps, lines, 20), [3, 1]);
});
