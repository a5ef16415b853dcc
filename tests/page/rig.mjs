// What the tests in real browsers share: a promtier with made-up data, a proxy with a prefix, and a tab to drive.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import http from "node:http";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";

// Unlike `import`, `require` looks in NODE_PATH.
const puppeteer = createRequire(import.meta.url)("puppeteer-core");

export const PATIENCE_MS = 60_000;

/** Starts the binary in $PROMTIER on a free port, in a folder of its own that has these files. */
export async function startServer(flags = [], files = {}) {
  const cwd = mkdtempSync(join(tmpdir(), "promtier-page-"));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  const child = spawn(process.env.PROMTIER, ["--listen=127.0.0.1:0", ...flags], { cwd, env: {} });
  const exited = once(child, "exit");
  let log = "";
  const url = await new Promise((resolve, reject) => {
    child.stderr.on("data", (text) => {
      const found = /listening on.*?(127\.0\.0\.1:\d+)/i.exec((log += text));
      if (found) resolve(`http://${found[1]}`);
    });
    exited.then(() => reject(new Error(log)), reject);
  });
  while (!(await fetch(`${url}/-/ready`)).ok) await new Promise((resolve) => setTimeout(resolve, 20));
  return {
    url,
    /** Sends lines of Prometheus's text format. */
    async write(lines, headers = {}) {
      const body = `${lines.join("\n")}\n`;
      const reply = await fetch(`${url}/api/v1/import/prometheus`, { method: "POST", body, headers });
      assert.equal(reply.status, 204, await reply.text());
    },
    async stop() {
      child.kill("SIGKILL");
      await exited;
      rmSync(cwd, { recursive: true, force: true });
    },
  };
}

/** Serves `target` under `/lts`, and nothing outside of that. */
export async function startProxy(target, headers) {
  const proxy = http.createServer((request, response) => {
    if (!request.url.startsWith("/lts/")) return response.writeHead(404).end();
    const options = { method: request.method, headers: { ...request.headers, ...headers } };
    const passed = http.request(target + request.url.slice("/lts".length), options, (reply) => {
      reply.pipe(response.writeHead(reply.statusCode, reply.rawHeaders));
    });
    request.pipe(passed.on("error", () => response.destroy()));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  return { url: `http://127.0.0.1:${proxy.address().port}/lts`, stop: () => proxy.close().closeAllConnections() };
}

/** Starts `chromium` or `firefox-esr` from the PATH, such that it asks nothing of the network. */
export function startBrowser(program) {
  const executablePath = execFileSync("sh", ["-c", `command -v ${program}`], { encoding: "utf8" }).trim();
  const common = { executablePath, timeout: PATIENCE_MS, env: { ...process.env, TZ: "Asia/Kolkata" } };
  if (program !== "chromium") {
    return puppeteer.launch({ ...common, browser: "firefox", extraPrefsFirefox: { "network.dns.disabled": true } });
  }
  const args = ["--disable-gpu", "--disable-component-update", "--no-proxy-server"];
  args.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
  // Chromium's sandbox does not start for root.
  if (process.getuid?.() === 0) args.push("--no-sandbox");
  return puppeteer.launch({ ...common, args });
}

export class Tab {
  /** Opens a tab that closes with the test, and fails the test on an exception or a breach of the page's policy. */
  static async open(browser, context, base) {
    const tab = Object.assign(new Tab(), { page: await browser.newPage(), base });
    const complaints = [];
    tab.page.setDefaultTimeout(PATIENCE_MS);
    tab.page.on("pageerror", (error) => complaints.push(String(error)));
    tab.page.on("console", (message) => /Policy|Trusted/i.test(message.text()) && complaints.push(message.text()));
    await tab.page.setViewport({ width: 1200, height: 800 });
    context.after(async () => {
      await tab.page.close();
      assert.deepEqual(complaints, []);
    });
    return tab;
  }

  async visit(params = {}) {
    await this.page.goto(`${this.base}/?${new URLSearchParams(params)}`);
  }

  async param(name) {
    return new URL(await this.page.evaluate(() => location.href)).searchParams.get(name);
  }

  /** The text or the value of each element that is in sight. */
  texts(selector) {
    return this.page.$$eval(selector, (all) =>
      all
        .filter((one) => one.checkVisibility())
        .map((one) => (one.matches("input, textarea") ? one.value : one.textContent)),
    );
  }

  /** Waits until no query runs, and the elements have these texts, are so many, or match the pattern together. */
  async shows(selector, expected) {
    for (const deadline = Date.now() + PATIENCE_MS; ; await new Promise((resolve) => setTimeout(resolve, 25))) {
      try {
        assert.deepEqual(await this.texts("[aria-busy=true]"), []);
        const texts = await this.texts(selector);
        if (expected instanceof RegExp) assert.match(texts.join("\n"), expected);
        else assert.deepEqual(typeof expected === "number" ? texts.length : texts, expected);
        return;
      } catch (error) {
        if (Date.now() > deadline) throw error;
      }
    }
  }

  /** Clicks the button or the link that has this text or label. */
  click(name) {
    const path = `//*[self::button or self::a][.='${name}' or @aria-label='${name}'][not(ancestor::*[@hidden])]`;
    return this.page.locator(`xpath/${path}`).click();
  }

  /** Presses keys such as `Enter` or `Shift+Enter`. */
  async press(...chords) {
    for (const keys of chords.map((chord) => chord.split(/\+(?=.)/))) {
      for (const key of keys) await this.page.keyboard.down(key);
      for (const key of keys.reverse()) await this.page.keyboard.up(key);
    }
  }

  async retype(selector, text) {
    await this.page.focus(selector);
    await this.press("Control+a", "Backspace");
    await this.page.keyboard.type(text);
  }

  /** The point at these shares of the chart's width and height. */
  async inChart(across, down) {
    const chart = await this.page.$(".chart");
    await chart.scrollIntoView();
    const { x, y, width, height } = await chart.boundingBox();
    return [x + across * width, y + down * height];
  }

  async screenshot(name) {
    await this.page.screenshot({ path: join(process.env.SCREENSHOTS, `page-${name}.png`), fullPage: true });
  }

  /** Checks that the page fits a desktop and a phone, and saves a picture of each. */
  async look(name) {
    for (const [width, value] of [
      [320, "dark"],
      [1200, "light"],
    ]) {
      await this.page.setViewport({ width, height: 800 });
      await this.page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
      await this.screenshot(`${name}-${width}`);
      assert.equal(await this.page.evaluate(() => document.documentElement.scrollWidth), width, name);
    }
  }
}
