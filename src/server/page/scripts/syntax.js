// As much of PromQL's syntax as colouring and completion need. The server is the one that parses a query.

import { FUNCTIONS, KEYWORDS } from "./functions.js";
import { parseDuration, printDuration } from "./time.js";

/** @typedef {{kind: "comment" | "string" | "number" | "word" | "symbol", text: string, start: number, end: number}} Token */
/** @typedef {{name: string, type: string, value: string}} Matcher */
/**
 * A node of the tree that `/api/v1/parse_query` gives.
 * @typedef {object} Tree
 * @property {string} type
 * @property {Matcher[]} [matchers]
 * @property {{name: string, argTypes: string[]}} [func]
 * @property {Tree[]} [args]
 * @property {Tree} [expr]
 * @property {Tree | null} [param]
 * @property {Tree} [lhs]
 * @property {Tree} [rhs]
 * @property {string} [op]
 * @property {boolean} [bool]
 * @property {string} [val]
 */

/** A string may lack its closing quote, since it is being typed. */
const TOKEN = new RegExp(
  [
    /(?<comment>#.*)/,
    /(?<string>"(?:\\.|[^"\\\n])*"?|'(?:\\.|[^'\\\n])*'?|`[^`]*`?)/,
    /(?<number>\.?\d(?:[eE][+-]|[\w.])*)/,
    /(?<word>[A-Za-z_][\w:]*)/,
    /(?<symbol>[=!<>]=|[=!]~|\S)/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "gu",
);

/** @param {string} text */
export function tokenize(text) {
  return Array.from(text.matchAll(TOKEN), ({ 0: found, index = 0, groups = {} }) => {
    const kind = Object.keys(groups).find((name) => groups[name] !== undefined);
    return /** @type {Token} */ ({ kind, text: found, start: index, end: index + found.length });
  });
}

/**
 * A token's text, or what a string stands for. Of the escapes, those are undone that completion writes.
 * @param {Token | undefined} token
 * @returns {string}
 */
export function unquoted(token) {
  if (token?.kind !== "string") return token?.text ?? "";
  try {
    return JSON.parse(token.text);
  } catch {
    return token.text.slice(1, -1);
  }
}

/**
 * Where in the query a parse error is, and the error without its position.
 * @param {string} message
 * @param {string} query
 */
export function locateError(message, query) {
  const match = /(\d+):(\d+): parse error: (.*)/s.exec(message);
  if (!match) return undefined;
  const [line, byteColumn] = [Number(match[1]), Number(match[2])];
  const lines = query.split("\n");
  // The server counts columns in bytes.
  const before = new TextDecoder().decode(new TextEncoder().encode(lines[line - 1] ?? "").slice(0, byteColumn - 1));
  const offset = lines.slice(0, line - 1).reduce((sum, text) => sum + text.length + 1, before.length);
  return { offset, line, column: [...before].length + 1, cause: match[3] };
}

/**
 * A label's name as a query has to spell it.
 * @param {string} name
 */
export function printLabel(name) {
  return /^[A-Za-z_]\w*$/.test(name) ? name : JSON.stringify(name);
}

/**
 * Whether a word, such as `sum` or `NaN`, means something else than a metric unless it is quoted.
 * @param {string} word
 */
export function isReserved(word) {
  const lower = word.toLowerCase();
  return FUNCTIONS.has(lower) || KEYWORDS.has(lower) || lower === "nan" || lower === "inf";
}

/**
 * Whether the tokens are words side by side. Those are no PromQL, and so are a search for a metric.
 * @param {Token[]} tokens
 */
export function isSearch(tokens) {
  return tokens.length > 1 && tokens.every(({ kind, text }) => kind === "word" && !KEYWORDS.has(text.toLowerCase()));
}

/**
 * The selector for a metric's series that meet some matchers.
 * @param {string} name Empty for any metric.
 * @param {string[]} matchers
 */
export function printSelector(name, matchers = []) {
  const isPlain = /^[A-Za-z_:][\w:]*$/.test(name) && !isReserved(name);
  if (isPlain) return matchers.length ? `${name}{${matchers.join(", ")}}` : name;
  return `{${[...(name ? [JSON.stringify(name)] : []), ...matchers].join(", ")}}`;
}

/**
 * @param {string} label
 * @param {string} value
 */
export function printMatcher(label, value, operator = "=") {
  return `${printLabel(label)}${operator}${JSON.stringify(value)}`;
}

/**
 * The matchers of each selector in a query.
 * @param {Tree | null | undefined} tree
 * @returns {Matcher[][]}
 */
export function selectorsOf(tree) {
  if (!tree) return [];
  if (tree.matchers) return [tree.matchers];
  return [tree.param, tree.expr, tree.lhs, tree.rhs, ...(tree.args ?? [])].flatMap(selectorsOf);
}

/**
 * Whether a query gives one number for each series and time.
 * @param {Tree} tree
 * @returns {boolean}
 */
export function isDrawable(tree) {
  if (tree.type === "parenExpr" && tree.expr) return isDrawable(tree.expr);
  return !["matrixSelector", "subquery", "stringLiteral"].includes(tree.type);
}

/**
 * The query with each use of a name or a label value replaced.
 * @param {string} query
 * @param {string} old
 * @param {string} name
 */
export function replaceName(query, old, name) {
  const tokens = tokenize(query);
  return tokens.reduceRight((text, token, at) => {
    if (unquoted(token) !== old) return text;
    const put = (/** @type {string} */ spelled, end = token.end) =>
      text.slice(0, token.start) + spelled + text.slice(end);
    if (token.kind === "string") return put(JSON.stringify(name));
    const next = tokens[at + 1];
    if (FUNCTIONS.has(name) && next?.text === "(") return put(name);
    const isInBraces =
      tokens
        .slice(0, at)
        .filter((one) => /^[{}]$/.test(one.text))
        .at(-1)?.text === "{";
    if (isInBraces) return put(printLabel(name));
    // A name that needs quotes goes inside the selector's braces.
    const selector = printSelector(name);
    return selector !== name && next?.text === "{" ? put(`{${JSON.stringify(name)}, `, next.end) : put(selector);
  }, query);
}

/**
 * The query with each range selector's window at least so long.
 * @param {string} query
 * @param {number} leastMs
 */
export function widenWindows(query, leastMs) {
  const isNarrow = (/** @type {Token} */ { text }, /** @type {number} */ at, /** @type {Token[]} */ all) =>
    all[at - 1]?.text === "[" && all[at + 1]?.text === "]" && (parseDuration(text) ?? Infinity) < leastMs;
  const narrow = tokenize(query).filter(isNarrow);
  return narrow.reduceRight(
    (text, { start, end }) => text.slice(0, start) + printDuration(leastMs) + text.slice(end),
    query,
  );
}

/**
 * The query on one line and without its comments, so that it can stand inside another.
 * @param {string} query
 */
export function oneLine(query) {
  const tokens = tokenize(query).filter(({ kind }) => kind !== "comment");
  return tokens.map(({ text, start }, at) => (at > 0 && tokens[at - 1].end < start ? ` ${text}` : text)).join("");
}
