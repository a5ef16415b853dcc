// Works out the unit of a query's values, and writes values in their unit.
//
// A unit is a base such as `bytes`, which may be empty, and `/s` after it for a rate.

/** @typedef {import("./syntax.js").Tree} Tree */
/** @typedef {[size: number, symbol: string][]} Prefixes */

/**
 * @param {string} symbol
 * @returns {Prefixes}
 */
const decimal = (symbol) => ["", "k", "M", "G", "T", "P", "E"].map((prefix, at) => [1000 ** at, prefix + symbol]);

/** @type {Map<string, Prefixes>} The multiples of each base, the smallest first. */
const MULTIPLES = new Map([
  ["bytes", ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"].map((symbol, at) => [1024 ** at, symbol])],
  ["bits", decimal("bit")],
  // prettier-ignore
  ["seconds", [[1e-9, "ns"], [1e-6, "µs"], [1e-3, "ms"], [1, "s"], [60, "min"], [3600, "h"], [86_400, "d"]]],
  ["ratio", [[0.01, "%"]]],
  ["percent", [[1, "%"]]],
  ["celsius", [[1, "°C"]]],
  ["hertz", decimal("Hz")],
  ["watts", decimal("W")],
  ["joules", decimal("J")],
  ["volts", decimal("V")],
  ["amperes", decimal("A")],
  ["meters", decimal("m").slice(0, 2)],
]);
/** @type {Map<string, string>} OpenTelemetry's spellings. */
const SPELLINGS = new Map(Object.entries({ By: "bytes", s: "seconds", Cel: "celsius", "%": "percent", 1: "" }));

const BEYOND_PREFIXES = 1e21;
const RATES = /^(rate|irate|deriv)$/;
/** The functions and aggregations whose result has the unit of their argument. */
const KEEPS_UNIT = new RegExp(
  "^(sum|avg|min|max|topk|bottomk|quantile|stddev|limitk|limit_ratio|abs|ceil|floor|round|clamp.*|sort.*|label_.*|" +
    "increase|i?delta|predict_linear|double_exponential_smoothing|scalar|vector|info|histogram_sum|" +
    "(avg|min|max|sum|first|last|quantile|stddev|mad)_over_time)$",
);

/**
 * The multiple in which a value of this size reads best.
 * @param {number} magnitude
 * @param {string} unit
 */
export function scaleOf(magnitude, unit) {
  const [base, per] = unit.endsWith("/s") ? [unit.slice(0, -2), "/s"] : [unit, ""];
  if (magnitude >= BEYOND_PREFIXES) return { size: 1, suffix: unit && ` ${unit}` };
  const known = MULTIPLES.get(base);
  // Seconds for each second are cores or threads at work, which are not counted in minutes or milliseconds.
  const multiples = known?.filter(([size]) => !(per && base === "seconds" && size !== 1)) ?? decimal("");
  const fitting = multiples.filter(([size]) => size <= (magnitude || 1));
  const [size, symbol] = fitting.at(-1) ?? multiples[0];
  if (!known) return { size, suffix: `${symbol}${base && ` ${base}`}${per}` };
  return { size, suffix: `${symbol === "%" ? "" : " "}${symbol}${per}` };
}

/**
 * @param {number | null | undefined} value
 * @param {string} unit
 */
export function printValue(value, unit = "", digits = 4) {
  if (value === null || value === undefined) return "–";
  if (!Number.isFinite(value)) return printNumber(value);
  const { size, suffix } = scaleOf(Math.abs(value), unit);
  const rounded = Number((value / size).toPrecision(digits));
  return (Math.abs(rounded) >= 1e15 ? rounded.toExponential() : String(rounded)) + suffix;
}

/**
 * A number with all its digits, as Prometheus's API writes it.
 * @param {number} value
 */
export function printNumber(value) {
  return value === Infinity ? "+Inf" : value === -Infinity ? "-Inf" : String(value);
}

/** @param {string | number} text */
export function parseNumber(text) {
  return text === "+Inf" ? Infinity : text === "-Inf" ? -Infinity : Number(text);
}

/** @param {number} count */
export function printCount(count) {
  return count.toLocaleString("en");
}

/**
 * The unit of a metric, by its metadata or else by its name.
 * @param {string} name
 * @param {string} declared
 */
export function unitOfMetric(name, declared = "") {
  // These count observations, or are moments and not durations.
  if (/_(count|bucket|created)$|(timestamp|(boot|start)_time)_seconds$/.test(name)) return "";
  const words = name.replace(/_(total|sum)$/, "").split("_");
  const isRate = words.slice(-2).join("_") === "per_second";
  const named = words.at(isRate ? -3 : -1) ?? "";
  if (declared) return SPELLINGS.get(declared) ?? declared.replace(/_per_second$/, "/s").slice(0, 20);
  return (MULTIPLES.has(named) ? named : "") + (isRate ? "/s" : "");
}

/**
 * The unit of a query's result, or "" where that is not plain to see.
 * @param {Tree} tree
 * @param {(metric: string) => string} unitOf
 * @returns {string}
 */
export function unitOfQuery(tree, unitOf) {
  const inner = (/** @type {Tree | undefined} */ child) => (child ? unitOfQuery(child, unitOf) : "");
  if (tree.matchers) return unitOf(tree.matchers.find((m) => m.name === "__name__" && m.type === "=")?.value ?? "");
  if (tree.type === "binaryExpr") return unitOfOperation(tree, inner(tree.lhs), inner(tree.rhs));
  if (tree.type === "aggregation") return KEEPS_UNIT.test(tree.op ?? "") ? inner(tree.expr) : "";
  if (!tree.func) return inner(tree.expr);
  const { name, argTypes } = tree.func;
  const series = tree.args?.[argTypes.findIndex((type) => type === "vector" || type === "matrix")];
  if (series && /^histogram_(quantiles?|avg|stddev)$/.test(name)) {
    return unitOfQuery(series, (metric) => unitOf(metric.replace(/_bucket$/, ""))).replace(/\/s$/, "");
  }
  const unit = inner(series);
  if (name === "histogram_count") return unitOfCount(unit);
  if (RATES.test(name)) return unit.endsWith("/s") ? "" : `${unit}/s`;
  return KEEPS_UNIT.test(name) ? unit : "";
}

/**
 * The unit of a histogram's count, which is of observations whatever they measure.
 * @param {string} unit
 */
export function unitOfCount(unit) {
  return unit.endsWith("/s") ? "/s" : "";
}

/**
 * @param {Tree} tree
 * @param {string} left
 * @param {string} right
 */
function unitOfOperation({ op = "", bool, lhs, rhs }, left, right) {
  const [leftNumber, rightNumber] = [lhs, rhs].map((side) => (side?.type === "numberLiteral" ? side.val : undefined));
  if (bool || ["^", "atan2"].includes(op)) return "";
  if (op === "*") {
    const [factor, unit] = leftNumber ? [leftNumber, right] : [rightNumber, left];
    if (factor === "100" && unit === "ratio") return "percent";
    return factor === "8" && unit.startsWith("bytes") ? unit.replace("bytes", "bits") : "";
  }
  if (op === "/") {
    // The rate of a sum over the rate of a count is a mean.
    if (right === "/s" && left !== right && left.endsWith("/s")) return left.slice(0, -2);
    return left && left === right && left !== "/s" ? "ratio" : "";
  }
  if (leftNumber) return right;
  return rightNumber || left === right || op === "and" || op === "unless" ? left : "";
}
