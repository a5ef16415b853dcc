import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import { placeAt } from "../../src/server/page/scripts/completion.js";
import { FUNCTIONS } from "../../src/server/page/scripts/functions.js";
import { containing, nearest } from "../../src/server/page/scripts/matching.js";
import {
  locateError,
  oneLine,
  printSelector,
  replaceName,
  widenWindows,
} from "../../src/server/page/scripts/syntax.js";

/** What is typed at the `|`. */
function place(marked) {
  const found = placeAt(marked.replace("|", ""), marked.indexOf("|"));
  return found && [found.kind, found.typed, found.label, ...found.matchers].filter(Boolean).join(" ");
}

test("completion knows what may stand at the caret", () => {
  for (const [marked, expected] of [
    ["sum(rate(mem|ory[5m]))", "operand mem"],
    ["memory fr|", "operand memory fr"],
    ["# up{\nu|", "operand u"],
    ["up # mem|", undefined],
    ["up{|}", 'label __name__="up"'],
    ['up{job="a}", in|', 'label in __name__="up" job="a}"'],
    ['up{job=~"no|})', 'value no job __name__="up"'],
    ['{"a.b", "c.d"=|', 'value c.d __name__="a.b"'],
    ['up{job="node"|}', undefined],
    ["sum by (a, j|) (rate(m[5m]))", 'label j __name__="m"'],
    ["sum(up) b|", "keyword b"],
    ["up an|", "keyword an"],
    ["a / on (job) b|", "operand b"],
    ["rate(m[5|", "duration 5"],
    ['label_replace(m, "x|', undefined],
    ["up > 1|", undefined],
  ]) {
    assert.equal(place(marked), expected, marked);
  }
});

test("a name is found by any part, and a misspelt one by its neighbours", () => {
  const names = ["go_memstats_bytes", "node_memory_MemFree_bytes", "memory_limit", "node_load1", "up"];
  assert.deepEqual(containing(names, "memory"), ["memory_limit", "node_memory_MemFree_bytes"]);
  assert.deepEqual(containing(names, "free node"), ["node_memory_MemFree_bytes"]);
  assert.deepEqual(nearest(names, "node_laod1", 5), ["node_load1"]);
  assert.deepEqual(nearest(names, "pu", 5), ["up"]);
  assert.deepEqual(nearest(names, "zebra", 5), []);
});

test("an error's column counts bytes on the server, and characters here", () => {
  const query = '# é\nm{a="😀"} )';
  const { offset, column, cause } = locateError('invalid parameter "query": 2:13: parse error: unexpected ")"', query);
  assert.deepEqual([query[offset], column, cause], [")", 10, 'unexpected ")"']);
});

test("a query is rewritten by its tokens, so that comments and strings stay whole", () => {
  assert.equal(oneLine('sum( # first\n  m{a="#  b"}\n) # last'), 'sum( m{a="#  b"} )');
  assert.equal(replaceName("mem + mem_x # mem", "mem", "a.b"), '{"a.b"} + mem_x # mem');
  assert.equal(replaceName('job:m{a="b"}', "b", 'c"'), String.raw`job:m{a="c\""}`);
  assert.equal(widenWindows('rate(a{b="[5m]"}[5m]) / c[1d] # [1m]', 3_600_000), 'rate(a{b="[5m]"}[1h]) / c[1d] # [1m]');
  assert.deepEqual(
    ["a:b", "sum", "NaN", "a b"].map((name) => printSelector(name)),
    ["a:b", '{"sum"}', '{"NaN"}', '{"a b"}'],
  );
});

test("completion has every function of the server, and no other", () => {
  const source = (name) => readFileSync(new URL(`../../src/promql/syntax/${name}.rs`, import.meta.url), "utf8");
  const functions = source("functions")
    .split("static FUNCTIONS")[1]
    .split("];")[0]
    .matchAll(/\("(\w+)"/g);
  const aggregations = source("ast")
    .split("impl Aggregator")[1]
    .split("];")[0]
    .matchAll(/"(\w+)"/g);
  assert.deepEqual([...FUNCTIONS.keys()].sort(), [...functions, ...aggregations].map(([, name]) => name).sort());
});

test("a near name that needs quotes still makes a query", () => {
  assert.equal(replaceName('a_b{c="d"} + a_b', "a_b", "a.b"), '{"a.b", c="d"} + {"a.b"}');
  assert.equal(replaceName('up{a_b="c"}', "a_b", "a.b"), 'up{"a.b"="c"}');
});

test("a search may have a function's name among its words", () => {
  assert.equal(placeAt("request count", 13).typed, "request count");
});
