// The list of metrics that stands in place of a chart until there is a query, or when the query is a part of a name.

import { exploring, link } from "./address.js";
import { Latest } from "./api.js";
import { labelValues, loadMetadata } from "./catalog.js";
import { aside, el, failure, show, table } from "./dom.js";
import { containing } from "./matching.js";
import { printSelector } from "./syntax.js";
import { printCount } from "./units.js";

const MAX_LISTED = 100;

/** @param {string} part What the filter starts with. */
export function metricList(part = "") {
  const filter = el("input", {
    type: "search",
    value: part,
    placeholder: "Filter",
    "aria-label": "Filter the metrics",
    input: list,
  });
  const found = el("div");
  const loading = new Latest();

  function list() {
    loading.run(
      () => Promise.all([labelValues("__name__", [], filter.value), loadMetadata()]),
      ([all, metadataOf]) => {
        const names = containing(all, filter.value);
        const rows = names.slice(0, MAX_LISTED).map((name) => {
          const { type, unit, help } = metadataOf(name);
          return [link(name, exploring(printSelector(name))), [type, unit].filter(Boolean).join(", "), help];
        });
        /** @type {[string, string][]} */
        const columns = [
          ["Metric", "name"],
          ["Type", "aside wide time"],
          ["Help", "aside wide"],
        ];
        show(
          found,
          names.length ? table(columns, rows) : aside("No metric has that in its name."),
          names.length > MAX_LISTED &&
            aside(`These are the first ${MAX_LISTED} of ${printCount(names.length)} metrics.`),
        );
      },
      (error) => show(found, failure(error)),
    );
  }

  list();
  return el("div", { id: "metrics" }, el("div", { class: "toolbar" }, el("h2", {}, "Pick a metric"), filter), found);
}
