// The page as a visitor uses it, in Chromium and in Firefox. `tests/it/page.rs` runs this file.

import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";

import { Tab, startBrowser, startProxy, startServer } from "./rig.mjs";

const [MINUTE_MS, HOUR_MS, DAY_MS] = [60_000, 3_600_000, 86_400_000];
const MARKUP = `"'></title></svg><img src=x><b id=injected>&amp;`;
const NOW = Date.now();
const OUTAGE_MS = Math.floor(NOW / DAY_MS) * DAY_MS - 10 * DAY_MS + 15 * MINUTE_MS;
const NAMES = ".legend tbody button";

/** The lines of a series up to now. */
function history(series, spanMs, intervalMs, value) {
  const times = Array.from({ length: spanMs / intervalMs }, (_, at) => NOW - spanMs + (at + 1) * intervalMs);
  return times.map((timeMs) => `${series} ${value(timeMs)} ${timeMs}`);
}

async function startFilledServer() {
  const server = await startServer(["--tiers=1h", "--retention=20d,forever"]);
  const isDown = (timeMs) => timeMs > OUTAGE_MS && timeMs < OUTAGE_MS + 90 * MINUTE_MS;
  const wave = (n) => (timeMs) => n + Math.sin(timeMs / HOUR_MS + n);
  await server.write([
    "# HELP node_memory_free_bytes Memory that nothing uses.",
    "# TYPE node_memory_free_bytes gauge",
    ...["a", "b", "c"].flatMap((host, at) =>
      history(`node_memory_free_bytes{job="node",host="${host}"}`, 2 * DAY_MS, 4 * MINUTE_MS, () => (at + 1) * 2 ** 30),
    ),
    ...history('up{job="node"}', 30 * DAY_MS, 4 * MINUTE_MS, (timeMs) => (isDown(timeMs) ? 0 : 1)),
    ...Array.from({ length: 24 }, (_, n) =>
      history(`jobs{pod="p${n}"}`, (n < 4 ? 30 : 6) * HOUR_MS, 4 * MINUTE_MS, wave(n)),
    ).flat(),
    `# HELP odd ${MARKUP}`,
    ...history(`odd{text=${JSON.stringify(MARKUP)}}`, HOUR_MS, MINUTE_MS, () => 1),
    ...history(`{${JSON.stringify(MARKUP)},${JSON.stringify(MARKUP)}="1"}`, HOUR_MS, MINUTE_MS, () => 1),
  ]);
  return server;
}

/** The tests that both browsers pass. */
function common(open) {
  test("a query is typed with completions, by the keyboard alone", async (t) => {
    const tab = await open(t);
    await tab.visit();
    await tab.shows("#metrics a", 5);
    await tab.retype("#query", "max_over");
    await tab.shows("#offers li", /^max_over_time\(series\[window\]\)The window's greatest/);
    await tab.press("Tab");
    await tab.page.keyboard.type("memory");
    await tab.shows("#offers li", ["node_memory_free_bytesgauge, bytesMemory that nothing uses."]);
    await tab.press("ArrowDown", "Enter");
    await tab.page.keyboard.type("{");
    await tab.shows("#offers code", ["host", "job"]);
    await tab.press("Tab");
    await tab.page.keyboard.type("=");
    await tab.shows("#offers code", ["a", "b", "c"]);
    await tab.press("ArrowUp", "Enter");
    await tab.page.keyboard.type("}[10m]) # a comment");
    await tab.press("Shift+Enter");
    await tab.page.keyboard.type("> 5");
    await tab.press("Enter");
    await tab.shows(".legend td.end", ["3 GiB", "3 GiB", "3 GiB", "3 GiB"]);
    assert.equal(await tab.param("query"), 'max_over_time(node_memory_free_bytes{host="c"}[10m]) # a comment\n> 5');
    await tab.page.focus(".chart");
    await tab.press("Home", "Shift+ArrowRight");
    await tab.shows(".readout td.end:not(.aside)", ["3 GiB"]);
    await tab.press("+");
    await tab.shows(".caption", /every 5s/);
    assert.equal(await tab.param("range"), "30m");
  });

  test("a month shows an outage of 90 minutes, a drag zooms in on it, and Back restores each chart", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: "sum(up)", range: "30d", zone: "utc" });
    await tab.shows(".legend td.end", /^0\n/);
    await tab.shows(".estimate text", []);
    const across = 1 - (NOW - OUTAGE_MS) / (30 * DAY_MS);
    await tab.page.mouse.move(...(await tab.inChart(across - 0.03, 0.5)));
    await tab.page.mouse.down();
    await tab.page.mouse.move(...(await tab.inChart(across + 0.04, 0.5)), { steps: 3 });
    await tab.page.mouse.up();
    await tab.shows("#to", /^\d{4}-\d\d-\d\d \d\d:00$/);
    await tab.shows(".legend td.end", /^0\n/);
    const endMs = Date.parse(await tab.param("end"));
    assert.ok(endMs > OUTAGE_MS && endMs < OUTAGE_MS + 2 * DAY_MS);
    await tab.retype("#query", "node_memory_free_bytes");
    await tab.press("Enter");
    await tab.shows(".nothing", /no value in this range/);
    await tab.retype("#query", "odd");
    await tab.press("Escape");
    await tab.click("6h");
    await tab.shows(NAMES, /^odd/);
    await tab.page.evaluate(() => window.history.go(-3));
    await tab.shows("#query, #from, #to", ["sum(up)", "now-30d", "now"]);
    await tab.shows(NAMES, ["{}"]);
    await tab.retype("#query", "not yet run");
    await tab.page.evaluate(() => window.history.forward());
    await tab.shows("#query", ["sum(up)"]);
    await tab.shows(".legend td.end", /^0\n/);
    await tab.screenshot(`outage-${(await tab.page.browser().version()).split("/")[0]}`);
  });
}

describe("Chromium", () => {
  let browser, server;
  before(async () => ([browser, server] = [await startBrowser("chromium"), await startFilledServer()]));
  after(() => Promise.all([browser?.close(), server?.stop()]));
  const open = (t, base = server.url) => Tab.open(browser, t, base);
  common(open);

  test("an error points at its place, and an unknown name gets near ones", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: '# é\nsum(up{job="é"}) by job' });
    await tab.shows(".editor mark", ["job"]);
    await tab.shows(".error", /^Line 2, column 21: /);
    await tab.look("error");
    await tab.visit({ query: "rtae(up[5m])" });
    await tab.shows(".error a", /^rate/);
    await tab.visit({ query: "sum(memory)" });
    await tab.shows("#output .warning", ["There is no metric named “memory”. Did you mean node_memory_free_bytes?"]);
    await tab.click("node_memory_free_bytes");
    await tab.shows(".legend td:last-child", ["6 GiB"]);
    await tab.visit({ query: "free memory" });
    await tab.shows("#metrics a", ["node_memory_free_bytes"]);
    await tab.visit({ query: 'up{job="ndoe"}' });
    await tab.click("node");
    await tab.shows(NAMES, ['up{job="node"}']);
    await tab.visit({ query: "up", range: "nonsense" });
    await tab.shows(".error", /“nonsense” is not a duration/);
  });

  test("a range is typed in local time, stepped, and shown in UTC", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: "time()", range: "2h" });
    await tab.shows("#from", ["now-2h"]);
    await tab.retype("#from", "2020-02-29 05:30");
    await tab.retype("#to", "2020-02-30");
    await tab.press("Enter");
    await tab.shows(".problem", /“2020-02-30” is not a time/);
    await tab.retype("#to", "2020-02-29 09:30");
    await tab.press("Enter");
    await tab.click("UTC");
    await tab.shows("#from, #to", ["2020-02-29 00:00", "2020-02-29 04:00"]);
    await tab.click("Earlier");
    await tab.shows(".axes text:not(.value)", /^22:00\n.*Feb 29\n.*02:00$/s);
    await tab.click("Later");
    await tab.click("Zoom out");
    await tab.page.reload();
    await tab.shows("#from, #to", ["2020-02-28 22:00", "2020-02-29 06:00"]);
  });

  test("the stretch that is an estimate is marked, and a narrow window can be widened", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: "avg_over_time(up[10m])", range: "45d" });
    await tab.shows(".estimate text", ["Estimate"]);
    await tab.look("estimate");
    await tab.click("Use windows of 1h");
    await tab.shows("#query", ["avg_over_time(up[1h])"]);
    await tab.shows(".estimate text", []);
  });

  test("the legend hides and isolates lines, and a pointer or a tap reads them", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: "node_memory_free_bytes", range: "1d" });
    await tab.shows(".legend tfoot td:last-child", ["6 GiB"]);
    await tab.page.mouse.move(...(await tab.inChart(0.5, 0.05)));
    await tab.shows(".readout .nearest, .readout .total", ['host="c"3 GiB', "Total of 36 GiB"]);
    await tab.page.click(".legend input");
    await tab.shows(".legend tfoot td:last-child", ["5 GiB"]);
    await tab.click('host="b"');
    await tab.page.reload();
    await tab.shows(".lines > g", 1);
    await tab.click('host="b"');
    await tab.shows(".lines > g", 3);

    await tab.visit({ query: "jobs", range: "6h" });
    await tab.shows(".caption b", ["The first 20 of 24 series"]);
    const colors = await tab.page.$$eval(".lines .mean", (all) => all.map((one) => getComputedStyle(one).stroke));
    assert.equal(new Set(colors).size, 20);
    await tab.look("twenty");
    await tab.click("Draw all");
    await tab.shows(NAMES, 24);
    await tab.page.setViewport({ width: 320, height: 640, hasTouch: true, isMobile: true });
    await tab.shows(NAMES, 24);
    await tab.page.touchscreen.tap(...(await tab.inChart(0.6, 0.5)));
    await tab.shows(".readout .total", /^Total of 24/);
    const finger = await tab.page.touchscreen.touchStart(...(await tab.inChart(0.4, 0.5)));
    for (const across of [0.5, 0.6]) await finger.move(...(await tab.inChart(across, 0.5)));
    await finger.end();
    await tab.shows("#to", /^\d{4}-/);
  });

  test("an answer is a table, a file and a badge", async (t) => {
    const tab = await open(t);
    await tab.visit({ query: "node_memory_free_bytes # of all hosts", range: "1d", tab: "table" });
    await tab.shows("#output tbody tr:first-child td.end", ["1 GiB", "2 GiB", "3 GiB"]);
    await tab.look("table");
    await tab.page.evaluate(() => {
      const create = URL.createObjectURL;
      URL.createObjectURL = (blob) => create((window.saved = blob));
      HTMLAnchorElement.prototype.click = () => {};
    });
    await tab.click("CSV");
    const csv = await tab.page.evaluate(() => window.saved.text());
    assert.match(csv, /^time,"node_memory_free_bytes\{host=""a"", job=""node""\} mean",.*\r\n[\dT:-]+Z,1073741824,/);

    const badge = async () => (await fetch((await tab.texts("#badge-address"))[0])).text();
    await server.write(
      ["a", "b", "c"].map((host, at) => `node_memory_free_bytes{job="node",host="${host}"} ${(at + 1) * 2 ** 30}`),
    );
    await tab.click("Badge");
    await tab.page.select("dialog select", "max");
    await tab.page.waitForFunction(() => document.querySelector("dialog img")?.naturalWidth);
    assert.match(await badge(), /<title>node_memory_free_bytes: 3 GiB</);
    await tab.look("badge");
    await tab.press("Escape");
    for (const [query, only] of [
      ["node_memory_free_bytes", 'node_memory_free_bytes{host="b", job="node"}'],
      ["abs(node_memory_free_bytes)", '{host="b", job="node"}'],
    ]) {
      await tab.visit({ query, only });
      await tab.click("Badge");
      assert.match(await badge(), /: 2 GiB</);
    }
    await tab.visit({ query: `node_memory_free_bytes{host!="${"x".repeat(2500)}"}` });
    await tab.click("Badge");
    await tab.page.waitForFunction(() => document.querySelector("dialog img")?.naturalWidth);
    await tab.visit({ query: "node_memory_free_bytes", tab: "instant" });
    await tab.shows("#output td.aside", ["1073741824", "2147483648", "3221225472"]);
    await tab.visit({ query: "odd[1h]" });
    await tab.shows("#output th", ["Series", "Time", "Value", "All digits"]);
  });

  test("cardinality leads from a metric to a label to a value, and the queries are listed", async (t) => {
    const tab = await open(t);
    await tab.visit();
    await tab.click("Cardinality");
    await tab.shows("#cardinality tbody tr:first-child td", ["jobs", "", "24", "+20"]);
    await tab.look("cardinality");
    await tab.click("jobs");
    await tab.click("pod");
    await tab.click("p7");
    await tab.shows(NAMES, ['jobs{pod="p7"}']);
    await tab.page.goBack();
    await tab.shows("#cardinality h2", ["All series › jobs › pod"]);
    await tab.click("Queries");
    await tab.shows("#top a", /sum\(up\)/);
    await tab.look("queries");
    await tab.click("Server");
    await tab.shows("#memory td:first-child", /heads\nindex/);
    await tab.shows("#tiers tbody th", ["Raw", "1h", "Index", "Log", "In all"]);
    await tab.look("server");
  });

  test("a slow query is listed while it runs, and Stop ends it on the server", async (t) => {
    const tab = await open(t);
    const query = "max_over_time(mad_over_time(vector(time())[1h:10ms])[1h:10ms])";
    await tab.visit({ query });
    const watcher = await open(t);
    await watcher.visit({ view: "queries" });
    await watcher.shows("#active a", [query]);
    await tab.page.bringToFront();
    await tab.click("Stop");
    await tab.shows("#output p", /^The query was stopped/);
    await watcher.page.bringToFront();
    await watcher.shows("#active p", ["No query is running."]);
  });

  test("label text stays text in every view", async (t) => {
    const tab = await open(t);
    const quoted = JSON.stringify(MARKUP);
    const text = /<img src=x><b id=injected>&amp;/;
    await server.write([`{a=${quoted}} 1`]).catch(() => {});
    for (const [params, selector] of [
      [{}, "#metrics td"],
      [{ query: "odd" }, NAMES],
      [{ query: `{${quoted}}`, tab: "table" }, "#output th"],
      [{ query: "odd", tab: "instant" }, "#output td"],
      [{ query: `{${JSON.stringify(`${MARKUP}?`)}}` }, "#output .warning a"],
      [{ query: MARKUP }, ".editor pre"],
      [{ query: "up", range: MARKUP }, ".error"],
      [{ view: "cardinality", metric: MARKUP }, "#cardinality td"],
      [{ view: "cardinality", metric: "odd", label: "text" }, "#cardinality td"],
    ]) {
      await tab.visit(params);
      await tab.shows(selector, text);
      await tab.shows("#injected, main img", []);
    }
    await tab.visit();
    await tab.retype("#query", `{${quoted}, ${quoted}=`);
    await tab.shows("#offers code", ["1"]);
    await tab.visit({ query: "odd" });
    await tab.shows(NAMES, text);
    await tab.page.mouse.move(...(await tab.inChart(0.5, 0.5)));
    await tab.shows(".readout .name", text);
    await tab.look("markup");
  });

  test("the status follows the server while the page is open, and shows without scripts", async (t) => {
    const young = await startServer();
    t.after(young.stop);
    const [tab, plain] = [await open(t, young.url), await open(t, young.url)];
    await plain.page.setJavaScriptEnabled(false);
    await plain.visit();
    await plain.shows("#arrivals h2, #tiers h2, #setup pre:last-child", ["Waiting for samples", young.url, "Storage"]);
    await tab.page.bringToFront();
    await tab.visit();
    await tab.shows("#setup pre", 2);
    await tab.look("empty");
    await young.write(["first 1"]);
    await tab.shows("#arrivals h2, #metrics a, #setup pre", ["Samples are arriving", "first"]);
    await tab.shows("#arrivals p", /The last write came \d+ seconds ago/);
    await tab.visit({ query: "first", refresh: "on" });
    await tab.shows(".legend td:last-child", ["1"]);
    await young.write(["first 2"]);
    await tab.shows(".legend td:last-child", ["2"]);
    await young.stop();
    await tab.shows("#arrivals", /The status is unknown.*does not answer/);
  });

  test("behind a prefix, a password opens its tenants and no other", async (t) => {
    const auth = "read@blue|red basic visitor:a-long-password\nwrite anyone\n";
    const shared = await startServer(["--multi-tenant", "--auth-file=auth"], { auth });
    t.after(shared.stop);
    for (const id of ["blue", "red", "other"]) await shared.write([`of_${id} 1`], { "x-scope-orgid": id });
    for (const headers of [{ "x-forwarded-prefix": "/lts" }, {}]) {
      const proxy = await startProxy(shared.url, headers);
      t.after(proxy.stop);
      const tab = await open(t, proxy.url.replace("//", "//visitor:a-long-password@"));
      await tab.visit();
      await tab.shows("#metrics a", ["of_blue"]);
      await tab.page.waitForSelector("option[value=red]");
      await tab.page.select(".tenant select", "red");
      await tab.click("of_red");
      await tab.shows(NAMES, ["of_red"]);
      await tab.page.select(".tenant select", "blue|red");
      await tab.shows(NAMES, ['of_red{__tenant_id__="red"}']);
      await tab.click("Server");
      await tab.shows("#tenants a", 2);
      await tab.shows("#memory p", /^Only credentials/);
      await tab.look("tenants");
      await tab.visit({ tenant: "other", query: "of_other" });
      await tab.shows("#arrivals p, #output .error", /lack the right.*\n.*lack the right/);
    }
  });
});

describe("Firefox", () => {
  let browser, server;
  before(async () => ([browser, server] = [await startBrowser("firefox-esr"), await startFilledServer()]));
  after(() => Promise.all([browser?.close(), server?.stop()]));
  common((t) => Tab.open(browser, t, server.url));
});
