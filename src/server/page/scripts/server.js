// The view of the server: what is about to be deleted, the memory pool, and the tenants.

import { link } from "./address.js";
import { Latest, ask, currentTenant, poll } from "./api.js";
import { aside, bar, el, failure, table, update } from "./dom.js";
import { nowMs } from "./status.js";
import { MINUTE_MS, printDuration, printTime } from "./time.js";
import { printCount, printValue } from "./units.js";

/**
 * @typedef {{inMs: number, setting?: string, undo?: string}} Deletion
 * @typedef {{id: string, state: string, error: string | null, series: number, localBytes: number, coldBytes: number,
 *   newestSample: string | null, deletions: Deletion[]}} Tenant
 * @typedef {{limitBytes: number, usedBytes: number, parts: [name: string, bytes: number][]}} Memory
 * @typedef {{tenants: Tenant[], memory: Memory | null}} Server
 */

const PAUSE_MS = 5000;
const MAX_TENANT_ROWS = 200;
/** @type {Record<string, string>} */
const PARTS = {
  heads: "The newest samples of the active series",
  index: "Labels, and the indexes of open files",
  ledgers: "Exemplars, metadata and redundant senders",
  merges: "Merges of the index",
  queues: "The bodies of requests",
  writes: "Writes up to their fsync",
  queries: "Queries and their answers",
  caches: "Pages that were read",
  other: "The allocator, connections and background work",
};

/** @param {AbortSignal} [signal] */
export async function loadServer(signal) {
  /** @type {import("./api.js").Answer<Server>} */
  const { data } = await ask("page/server", {}, { signal, isForAllTenants: true });
  return data;
}

/** @returns {import("./address.js").View} */
export function serverView() {
  const [deletions, memory, tenants] = ["deletions", "memory", "tenants"].map((id) => el("section", { id }));
  const loading = new Latest();
  let stopPolling = () => {};

  /** @param {import("./address.js").State} state */
  function render({ zone }) {
    const load = () =>
      loading.run(
        loadServer,
        (server) => {
          update(deletions, el("h2", {}, "Pending deletions"), deletionsTable(server.tenants, zone === "utc"));
          update(memory, el("h2", {}, "Memory"), ...memoryTable(server.memory));
          update(tenants, ...(currentTenant() ? tenantsTable(server.tenants, zone === "utc") : []));
        },
        (error) => {
          update(deletions, failure(error));
          update(memory);
          update(tenants);
        },
      );
    stopPolling();
    stopPolling = poll(load, PAUSE_MS);
    load();
  }

  return { element: el("div", { class: "view" }, deletions, tenants, memory), render, leave: () => stopPolling() };
}

/**
 * @param {Tenant[]} tenants
 * @param {boolean} isUtc
 */
function deletionsTable(tenants, isUtc) {
  const rows = tenants.flatMap(({ id, state, deletions }) =>
    deletions.map(({ inMs, setting, undo }) => {
      const minuteMs = Math.round((nowMs() + inMs) / MINUTE_MS) * MINUTE_MS;
      const when = el(
        "span",
        {},
        `in ${printDuration(Math.ceil(inMs / MINUTE_MS) * MINUTE_MS, 2)}`,
        el("small", {}, printTime(minuteMs, isUtc)),
      );
      if (state === "removed") {
        return [`The removed tenant ${id}`, when, el("code", {}, `POST /api/v1/admin/tenants/${id}/undo_removal`)];
      }
      const what = `What ${setting ?? "a stricter setting"} hides${currentTenant() && ` of the tenant ${id}`}`;
      return [
        what,
        when,
        undo ? el("span", {}, "Reload or restart with ", el("code", {}, undo)) : "The log names the former setting",
      ];
    }),
  );
  if (!rows.length)
    return aside("None. Data that a stricter setting hides, or a removed tenant, waits here for its grace period.");
  return table([["Data"], ["Deleted for good", "time"], ["To keep it"]], rows);
}

/** @param {Memory | null} memory */
function memoryTable(memory) {
  if (!memory) return [aside("Only credentials that may read all tenants see the server's memory.")];
  const { usedBytes, limitBytes, parts } = memory;
  const size = (/** @type {number} */ bytes) => printValue(bytes, "bytes", 3);
  const most = Math.max(...parts.map(([, bytes]) => bytes));
  const rows = parts.map(([name, bytes]) => [name, PARTS[name], bar(bytes / most), size(bytes)]);
  return [
    el("p", { class: "figure" }, el("b", {}, size(usedBytes)), ` in use, of a limit of ${size(limitBytes)}`),
    bar(usedBytes / limitBytes),
    table([["Part"], ["Holds", "aside wide"], ["", "share"], ["Size", "end"]], rows),
  ];
}

/**
 * @param {Tenant[]} tenants
 * @param {boolean} isUtc
 */
function tenantsTable(tenants, isUtc) {
  // Those that need attention come first, and then the largest.
  const ranked = [...tenants].sort((a, b) => Number(!a.error) - Number(!b.error) || b.localBytes - a.localBytes);
  const rows = ranked
    .slice(0, MAX_TENANT_ROWS)
    .map(({ id, state, error, series, localBytes, coldBytes, newestSample }) => {
      const newestMs = Date.parse(newestSample ?? "");
      return [
        state === "removed" ? id : link(id, { tenant: id, view: "explore", only: [], hide: [] }),
        el("span", {}, state, error && el("small", {}, error)),
        printCount(series),
        el(
          "span",
          {},
          printValue(localBytes, "bytes", 3),
          coldBytes > 0 && el("small", {}, `and ${printValue(coldBytes, "bytes", 3)} cold`),
        ),
        Number.isNaN(newestMs) ? (newestSample ?? "–") : printTime(newestMs, isUtc),
      ];
    });
  return [
    el("h2", {}, "Tenants"),
    table([["Tenant", "time"], ["Store"], ["Series", "end"], ["On disk", "end"], ["Newest sample", "end"]], rows),
    tenants.length > MAX_TENANT_ROWS &&
      aside(`These are the largest ${MAX_TENANT_ROWS} of ${printCount(tenants.length)} tenants.`),
  ];
}
