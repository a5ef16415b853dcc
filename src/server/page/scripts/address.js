// The page's state, which lives in its address alone. So a link shows what its sender saw, and Back restores all of it.

import { el } from "./dom.js";

/** What each parameter is when the address leaves it out. */
const DEFAULTS = {
  view: "explore",
  tenant: "",
  query: "",
  range: "1h",
  /** Empty for the present. */
  end: "",
  zone: "local",
  tab: "chart",
  unit: "",
  band: "on",
  series: "20",
  refresh: "off",
  /** The series that are shown, or those that are not. */
  only: /** @type {string[]} */ ([]),
  hide: /** @type {string[]} */ ([]),
  /** Where the view of cardinality is. */
  metric: "",
  label: "",
  by: "metric",
};

/** @typedef {typeof DEFAULTS} State */
/**
 * `isRestored` says that Back or Forward has led to the state.
 * @typedef {{element: HTMLElement, render: (state: State, isRestored: boolean) => void, leave?: () => void}} View
 */

/** @param {string} search */
export function decode(search) {
  const params = new URLSearchParams(search);
  const entries = Object.entries(DEFAULTS).map(([name, usual]) => [
    name,
    Array.isArray(usual) ? params.getAll(name) : params.get(name) || usual,
  ]);
  return /** @type {State} */ (Object.fromEntries(entries));
}

/** @param {State} state */
export function encode(state) {
  const params = new URLSearchParams();
  for (const [name, usual] of Object.entries(DEFAULTS)) {
    const values = [state[/** @type {keyof State} */ (name)]].flat();
    for (const value of values) if (value && value !== usual) params.append(name, value);
  }
  return params.toString().replaceAll("%3A", ":");
}

export function current() {
  return decode(location.search);
}

/** @param {Partial<State>} changes */
function addressWith(changes) {
  const search = encode({ ...current(), ...changes });
  return search ? `?${search}` : "./";
}

/**
 * Changes the state. Back undoes the change, unless it `amends` the present entry of the history.
 * @param {Partial<State>} changes
 */
export function go(changes, { amends = false } = {}) {
  const isSame = encode({ ...current(), ...changes }) === encode(current());
  history[amends || isSame ? "replaceState" : "pushState"](null, "", addressWith(changes));
  dispatchEvent(new PopStateEvent("popstate"));
}

/**
 * The changes that run a query in the explorer.
 * @param {string} query
 * @returns {Partial<State>}
 */
export function exploring(query) {
  return { view: "explore", query, only: [], hide: [], unit: "", series: DEFAULTS.series };
}

/**
 * A link to another state, which can also be opened in a new tab.
 * @param {string} label
 * @param {Partial<State>} changes
 * @param {import("./dom.js").Attributes} attributes
 */
export function link(label, changes, attributes = {}) {
  const anchor = el("a", { href: addressWith(changes), "data-key": label, ...attributes }, label);
  anchor.addEventListener("click", (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    event.preventDefault();
    go(changes);
  });
  return anchor;
}
