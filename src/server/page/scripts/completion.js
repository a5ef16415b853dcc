// Works out what may stand at the caret of a query, and offers it.

import { labelNames, labelValues, loadMetadata } from "./catalog.js";
import { FUNCTIONS, KEYWORDS } from "./functions.js";
import { containing } from "./matching.js";
import { isReserved, isSearch, printLabel, printMatcher, printSelector, tokenize, unquoted } from "./syntax.js";

/** @typedef {import("./syntax.js").Token} Token */
/**
 * What is being typed. An offer replaces the text from `start` to `end`.
 * @typedef {object} Place
 * @property {"operand" | "keyword" | "label" | "value" | "duration"} kind
 * @property {number} start
 * @property {number} end
 * @property {string} typed
 * @property {string[]} matchers Those that narrow the labels or the values.
 * @property {string} [label] The label whose value is typed.
 * @property {boolean} [isPattern] Whether that value is a regular expression.
 */
/** @typedef {{name: string, insert: string, detail: string, help: string}} Offer */

const MAX_OFFERS = 100;
const DURATIONS = ["1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d"];
const TAKES_LABELS = /^(by|without|on|ignoring|group_left|group_right)$/i;
const MATCHES = /^(=|!=|=~|!~)$/;

/**
 * @param {string} text
 * @param {number} caret
 * @returns {Place | undefined}
 */
export function placeAt(text, caret) {
  const all = tokenize(text);
  const own = all.find(({ kind, start, end }) => kind !== "symbol" && start < caret && caret <= end);
  const isClosed = own?.kind === "string" && /^(["'`])(\\.|[^\\])*\1$/s.test(own.text);
  if (own?.kind === "comment" || (isClosed && caret === own.end)) return undefined;
  const start = own?.start ?? caret;
  const isString = own?.kind === "string";
  // A string without its closing quote runs to the end of the line, over text that is not its own.
  const end = own && (!isString || isClosed) ? own.end : caret;
  const place = { start, end, typed: text.slice(start + Number(isString), caret), matchers: [] };
  const code = all.filter(({ kind }) => kind !== "comment");
  // The last word of a search may yet become a keyword.
  if (isSearch(all) && own && ![...KEYWORDS.keys()].some((keyword) => keyword.startsWith(own.text))) {
    return { ...place, kind: "operand", start: 0, end: text.length, typed: text.trim() };
  }
  const before = code.filter((token) => token.end <= start);
  const open = openBracket(before);
  const [bracket, last] = [before[open]?.text, before.at(-1)];

  if (bracket === "{") {
    const matchers = matchersFrom(before, open);
    if (last && MATCHES.test(last.text)) {
      return { ...place, kind: "value", matchers, label: unquoted(before.at(-2)), isPattern: last.text.endsWith("~") };
    }
    return last?.text === "{" || last?.text === "," ? { ...place, kind: "label", matchers } : undefined;
  }
  if (isString) return undefined;
  if (bracket === "[") return last?.text === "[" ? { ...place, kind: "duration" } : undefined;
  if (bracket === "(" && TAKES_LABELS.test(before[open - 1]?.text ?? "")) {
    return { ...place, kind: "label", matchers: firstMetric(code) };
  }
  if (own?.kind === "number") return undefined;
  // What follows a list of labels, as in `a / on (job) b`, is an operand again.
  const endsLabels = last?.text === ")" && TAKES_LABELS.test(before[openBracket(before.slice(0, -1)) - 1]?.text ?? "");
  const endsOperand = last && (last.kind === "symbol" ? ")]}".includes(last.text) : !KEYWORDS.has(last.text));
  return { ...place, kind: endsOperand && !endsLabels ? "keyword" : "operand" };
}

/**
 * The position of the innermost bracket that the tokens leave open, or -1.
 * @param {Token[]} tokens
 */
function openBracket(tokens) {
  const open = [];
  for (const [at, { kind, text }] of tokens.entries()) {
    if (kind === "symbol" && "([{".includes(text)) open.push(at);
    else if (kind === "symbol" && ")]}".includes(text)) open.pop();
  }
  return open.at(-1) ?? -1;
}

/**
 * The finished matchers of the selector whose brace is at `open`, its metric's name among them.
 * @param {Token[]} tokens
 * @param {number} open
 */
function matchersFrom(tokens, open) {
  const name = tokens[open - 1];
  const matchers = name?.kind === "word" && !KEYWORDS.has(name.text) ? [printMatcher("__name__", name.text)] : [];
  for (let at = open + 1; at < tokens.length; at++) {
    if (tokens[at].kind !== "string") continue;
    const operator = tokens[at - 1].text;
    if (MATCHES.test(operator)) matchers.push(tokens[at - 2].text + operator + tokens[at].text);
    else if (tokens[at + 1]?.text === ",") matchers.push(`__name__=${tokens[at].text}`);
  }
  return matchers;
}

/**
 * The matcher for the first metric that a query names, if there is one.
 * @param {Token[]} tokens
 */
function firstMetric(tokens) {
  const metric = tokens.find(({ kind, text }, at) => {
    if (kind !== "word" || isReserved(text)) return false;
    const open = openBracket(tokens.slice(0, at));
    return open < 0 || (tokens[open].text === "(" && !TAKES_LABELS.test(tokens[open - 1]?.text ?? ""));
  });
  return metric ? [printMatcher("__name__", metric.text)] : [];
}

/**
 * @param {Place} place
 * @returns {Promise<Offer[]>}
 */
export async function offersFor({ kind, typed, matchers, label = "", isPattern }) {
  /** @type {(names: Iterable<string>, more: (name: string) => Partial<Offer>) => Offer[]} */
  const offer = (names, more) =>
    containing(names, typed)
      .slice(0, MAX_OFFERS)
      .map((name) => ({ name, insert: name, detail: "", help: "", ...more(name) }));
  switch (kind) {
    case "duration":
      return offer(DURATIONS, () => ({}));
    case "keyword":
      return offer(KEYWORDS.keys(), (name) => ({ insert: `${name} `, help: KEYWORDS.get(name) }));
    case "label":
      return offer(await labelNames(matchers), (name) => ({ insert: printLabel(name), detail: "label" }));
    case "value":
      return offer(await labelValues(label, matchers, typed), (name) => ({
        insert: JSON.stringify(isPattern ? name.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&") : name),
      }));
    case "operand": {
      const [metrics, metadataOf] = await Promise.all([labelValues("__name__", [], typed), loadMetadata()]);
      // Among equally close names, functions come first once something is typed.
      const names = new Set(typed ? [...FUNCTIONS.keys(), ...metrics] : [...metrics, ...FUNCTIONS.keys()]);
      return offer(names, (name) => {
        const [parameters, about] = FUNCTIONS.get(name) ?? [];
        if (about) return { insert: `${name}(${parameters ? "" : ")"}`, detail: `(${parameters})`, help: about };
        const { type, unit, help } = metadataOf(name);
        return { insert: printSelector(name), detail: [type, unit].filter(Boolean).join(", "), help };
      });
    }
  }
}
