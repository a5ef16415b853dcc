// The dialog that makes a badge of a chart's query.

import { Latest, currentTenant, routeUrl, send } from "./api.js";
import { aside, button, dropdown, el, failure, show } from "./dom.js";
import { oneLine, printMatcher } from "./syntax.js";

/** @typedef {{query: string, unit: string, lines: number, only: import("./series.js").Labels | undefined}} Subject */

/** @type {[string, string][]} */
const COMBINATIONS = [
  ["sum", "Their sum"],
  ["avg", "Their mean"],
  ["max", "The greatest"],
  ["min", "The least"],
  ["count", "Their number"],
];
/** @type {Map<string, {units: string, multiply?: number}>} The units that a badge spells differently. */
const BADGE_UNITS = new Map([
  ["ratio", { units: "percent", multiply: 100 }],
  ["celsius", { units: "°C" }],
]);

/**
 * The parameters of `/api/v1/badge.svg`.
 * @param {Subject} subject
 * @param {{combination: string, label: string, colors: string}} choices
 */
export function badgeParams({ query, unit, lines, only }, { combination, label, colors }) {
  const text = oneLine(query);
  const isCombined = lines > 1 && !only;
  const shownUnit = isCombined && combination === "count" ? "" : unit;
  return {
    query: only ? narrowed(text, only) : isCombined ? `${combination}(${text})` : text,
    label,
    ...(BADGE_UNITS.get(shownUnit) ?? { units: shownUnit }),
    value_color: colors,
  };
}

/**
 * A query for one series of another query's answer.
 * @param {string} query
 * @param {import("./series.js").Labels} labels
 */
function narrowed(query, labels) {
  const pairs = Object.entries(labels).map((pair) => pair.map((text) => JSON.stringify(text)));
  // `$` would name a group of the regular expression.
  const wanted = pairs.reduce(
    (inner, [name, value]) => `label_replace(${inner}, ${name}, ${value.split("$").join("$$")}, "", "")`,
    "vector(1)",
  );
  if (/^[\w:]+$/.test(query) && labels.__name__ === query) {
    const matchers = Object.entries(labels).filter(([name]) => name !== "__name__");
    return `${query}{${matchers.map(([name, value]) => printMatcher(name, value)).join(",")}}`;
  }
  return `(${query}) and ${"__name__" in labels ? `on (${pairs.map(([name]) => name).join(", ")}) ` : ""}${wanted}`;
}

/**
 * @param {Subject} subject
 * @param {string} name The first label.
 */
export function openBadgeDialog(subject, name) {
  const label = el("input", { value: name, input: redraw });
  const colors = el("input", { placeholder: "red>90|orange>70|green", spellcheck: "false", input: redraw });
  const combination = dropdown("Series", COMBINATIONS, "sum", redraw);
  const address = el("textarea", { id: "badge-address", readonly: true, rows: 3 });
  const markdown = el("textarea", { readonly: true, rows: 3 });
  const image = el("img", { alt: "The badge" });
  const preview = el("div", { class: "preview" });
  const loading = new Latest();

  function redraw() {
    const params = badgeParams(subject, { combination: combination.value, label: label.value, colors: colors.value });
    const url = routeUrl("api/v1/badge.svg", params);
    address.value = url.href;
    markdown.value = `![${label.value.replace(/[\\[\]<>]/g, "\\$&")}](${url.href})`;
    loading.run(
      async (signal) => (await send(url, { signal, takesForm: false })).blob(),
      (picture) => {
        URL.revokeObjectURL(image.src);
        image.src = URL.createObjectURL(picture);
        show(preview, image);
      },
      (error) => show(preview, failure(error)),
    );
  }

  const tenant = currentTenant();
  const dialog = el(
    "dialog",
    { "aria-labelledby": "badge-title" },
    el("h2", { id: "badge-title" }, "Badge"),
    aside("A badge shows the query's value at the moment when the badge is loaded."),
    preview,
    el("label", {}, "Label", label),
    subject.lines > 1 && !subject.only && el("label", {}, `Of the ${subject.lines} series, show`, combination),
    el("label", {}, "Colour, or rules for it", colors),
    el("label", {}, "Address", address),
    el("label", {}, "Markdown", markdown),
    tenant &&
      aside(`An address cannot name a tenant. Load the badge with credentials, or through a proxy, for ${tenant}.`),
    button("Close", () => dialog.close()),
  );
  for (const box of [address, markdown]) box.addEventListener("focus", () => box.select());
  dialog.addEventListener("close", () => {
    loading.abort();
    URL.revokeObjectURL(image.src);
    dialog.remove();
  });
  document.body.append(dialog);
  dialog.showModal();
  redraw();
}
