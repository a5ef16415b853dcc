// Starts the page: the navigation, the choice of a tenant, and the view that the address names.

import { current, go, link } from "./address.js";
import { currentTenant, poll, setTenant } from "./api.js";
import { cardinalityView } from "./cardinality.js";
import { dropdown, el, show } from "./dom.js";
import { exploreView } from "./explore.js";
import { queriesView } from "./queries.js";
import { loadServer, serverView } from "./server.js";
import { adoptStatus, facts, refreshStatus } from "./status.js";

const STATUS_PAUSE_MS = 5000;
/** The most tenants that one request may name. */
const MAX_NAMED_TENANTS = 100;

/** @type {Map<string, {title: string, view: import("./address.js").View}>} */
const views = new Map([
  ["explore", { title: "Explore", view: exploreView() }],
  ["cardinality", { title: "Cardinality", view: cardinalityView() }],
  ["queries", { title: "Queries", view: queriesView() }],
  ["server", { title: "Server", view: serverView() }],
]);
const navigation = el("nav", { "aria-label": "Views" });
const tenantChoice = el("label", { class: "tenant" });
const defaultTenant = facts().tenant ?? "";
/** @type {string[]} */
let tenants = [];

async function render(isRestored = false) {
  const tenant = defaultTenant && (current().tenant || defaultTenant);
  if (tenant !== currentTenant()) {
    setTenant(tenant);
    await refreshStatus();
  }
  const state = current();
  const name = views.has(state.view) ? state.view : "explore";
  document.body.dataset.view = name;
  const links = [];
  for (const [other, { title, view }] of views) {
    links.push(link(title, { view: other }, { "aria-current": other === name && "page" }));
    view.element.hidden = other !== name;
    if (other !== name) view.leave?.();
    else document.title = `${(name === "explore" && state.query.slice(0, 80)) || title} · promtier`;
  }
  show(navigation, ...links);
  showTenants();
  views.get(name)?.view.render(state, isRestored);
}

function showTenants() {
  if (!defaultTenant) return;
  const ids = [...new Set([...tenants, defaultTenant])].sort();
  const all = ids.length > 1 && ids.length <= MAX_NAMED_TENANTS ? [ids.join("|")] : [];
  const options = [...new Set([...ids, ...all, currentTenant()])].map(
    (id) => /** @type {[string, string]} */ ([id, id === all[0] ? "All together" : id]),
  );
  show(
    tenantChoice,
    "Tenant",
    dropdown("Tenant", options, currentTenant(), (tenant) => go({ tenant, only: [], hide: [] })),
  );
}

async function findTenants() {
  // Without the list, the tenant of the address can still be used. The view of the server shows what has failed.
  const server = await loadServer().catch(() => undefined);
  tenants = server?.tenants.filter(({ state }) => state !== "removed").map(({ id }) => id) ?? [];
  showTenants();
}

async function watchStatus() {
  const wasEmpty = !facts().data;
  await refreshStatus();
  if (wasEmpty && facts().data) await render();
}

adoptStatus();
setTenant(defaultTenant);
document.querySelector("header")?.append(navigation, tenantChoice);
document.getElementById("setup")?.after(...Array.from(views.values(), ({ view }) => view.element));
// `go` sends this event too, and only the browser's own is trusted.
addEventListener("popstate", (event) => render(event.isTrusted));
poll(watchStatus, STATUS_PAUSE_MS);
if (defaultTenant) findTenants();
render();
