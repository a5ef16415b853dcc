// Builds elements. Strings only ever become text nodes and attribute values, so label text stays text.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => void)>} Attributes */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes A function listens to the event of its name. `false` leaves an attribute out.
 * @param {Child[]} children
 */
export function el(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/**
 * As `el`, for SVG.
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * @template {Element} Kind
 * @param {Kind} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...present(children));
  return element;
}

/** @param {Child[]} children */
function present(children) {
  return children.flatMap((child) => (child ? [child] : []));
}

/**
 * Replaces an element's children. The keyboard's focus moves to the new element that has the same `data-key`.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function show(parent, ...children) {
  const key = parent.contains(document.activeElement) && document.activeElement?.getAttribute("data-key");
  parent.replaceChildren(...present(children));
  const heir = key && parent.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (heir instanceof HTMLElement) heir.focus({ preventScroll: true });
}

/**
 * As `show`, for content that is polled. While nothing changes the old elements stay, and with them selected text.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function update(parent, ...children) {
  const next = el("div", {}, ...children);
  if (next.innerHTML !== parent.innerHTML) show(parent, ...next.childNodes);
}

/**
 * @param {Child} label
 * @param {() => void} press
 * @param {Attributes} attributes
 */
export function button(label, press, attributes = {}) {
  return el("button", { type: "button", click: () => press(), ...attributes }, label);
}

/**
 * A row of buttons, of which at most one is pressed.
 * @param {string} name
 * @param {Record<string, string>} labels By value.
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function choice(name, labels, chosen, choose) {
  const buttons = Object.entries(labels).map(([value, label]) =>
    button(label, () => choose(value), { "aria-pressed": String(value === chosen), "data-key": `${name} ${value}` }),
  );
  return el("div", { class: "choice", role: "group", "aria-label": name }, ...buttons);
}

/**
 * @param {string} name
 * @param {[value: string, label: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} choose
 */
export function dropdown(name, options, chosen, choose) {
  const items = options.map(([value, label]) => el("option", { value, selected: value === chosen }, label));
  const select = el("select", { "aria-label": name, "data-key": name }, ...items);
  select.addEventListener("change", () => choose(select.value));
  return select;
}

/**
 * A table that scrolls sideways in a narrow window.
 * @param {[heading: Child, style?: string][]} columns The style is the class of each cell in the column.
 * @param {Child[][]} rows
 */
export function table(columns, rows) {
  const head = columns.map(([heading, style]) => el("th", { scope: "col", class: style }, heading));
  const body = rows.map((row) => el("tr", {}, ...row.map((cell, at) => el("td", { class: columns[at][1] }, cell))));
  const whole = el("table", {}, el("thead", {}, el("tr", {}, ...head)), el("tbody", {}, ...body));
  return el("div", { class: "scroll" }, whole);
}

/** @param {number} share From 0 to 1. */
export function bar(share) {
  const width = `${(share > 0 ? Math.max(1, 100 * Math.min(share, 1)) : 0).toFixed(1)}%`;
  return svg("svg", { class: "meter", "aria-hidden": "true" }, svg("rect", { width, height: "100%", rx: 2 }));
}

/** @param {Child[]} children */
export function aside(...children) {
  return el("p", { class: "aside" }, ...children);
}

/** @param {unknown} error */
export function failure(error) {
  return el("p", { class: "error", role: "alert" }, error instanceof Error ? error.message : String(error));
}
