// Keeps the status that the server has rendered true while the page is open.

import { loadDocument } from "./api.js";
import { el } from "./dom.js";

/** A server that takes longer for its status counts as not answering. */
const TIMEOUT_MS = 15_000;

/** How far the server's clock is ahead of the browser's. */
let skewMs = 0;
let lastRequest = 0;

/** What the status says of the store. The times are missing while the store is empty. */
export function facts() {
  const { now, oldest, latest, tenant } = document.getElementById("facts")?.dataset ?? {};
  const data = oldest && latest ? { oldestMs: Number(oldest), latestMs: Number(latest) } : undefined;
  return { renderedMs: Number(now), data, tenant };
}

/** The present by the server's clock. */
export function nowMs() {
  return Date.now() + skewMs;
}

/** Takes in the status that is on the page. */
export function adoptStatus() {
  const { renderedMs, data } = facts();
  // The status took a moment to arrive, and a chart must not end before a sample that came meanwhile.
  skewMs = Math.abs(renderedMs - Date.now()) < 2000 ? 0 : renderedMs - Date.now();
  document.body.classList.toggle("empty", !data);
}

export async function refreshStatus() {
  const request = ++lastRequest;
  try {
    const fresh = await loadDocument("page/status", TIMEOUT_MS);
    if (request !== lastRequest) return;
    for (const part of fresh.querySelectorAll("[data-part]")) {
      const shown = document.getElementById(part.id);
      if (!shown?.isEqualNode(part)) shown?.replaceWith(part);
    }
    adoptStatus();
  } catch (error) {
    if (request !== lastRequest) return;
    const cause = el("p", {}, error instanceof Error ? error.message : "");
    const words = el("div", {}, el("h2", {}, "The status is unknown"), cause);
    document.getElementById("arrivals")?.replaceWith(el("section", { id: "arrivals", class: "bad" }, words));
  }
}
