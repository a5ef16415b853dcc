// Draws lines in their bands, shows the values at a pointer, and lets a range be dragged out.

import { el, show, svg } from "./dom.js";
import { goToRange, zoomed } from "./range.js";
import { timeTicks, valueAxis } from "./scales.js";
import { endOf, isSpread, sumOf } from "./series.js";
import { printPeriod, printTime } from "./time.js";
import { printValue } from "./units.js";

/** @typedef {import("./series.js").Line} Line */
/**
 * @typedef {object} Drawing
 * @property {import("./range.js").Range} range
 * @property {import("./series.js").Steps} steps
 * @property {Line[]} lines
 * @property {string} unit
 * @property {boolean} isUtc
 */

/** In pixels, like the constants after it. The left margin follows from the labels. */
const MARGIN = { top: 10, right: 8, bottom: 24 };
const CHAR_WIDTH = 7.2;
const TIME_TICK_WIDTH = 76;
const VALUE_TICK_HEIGHT = 56;
/** A pointer that moves less than this has tapped, and not dragged. */
const MIN_DRAG = 8;
/** The most lines in the readout. It lists those nearest to the pointer. */
const MAX_READ_LINES = 5;

/** Where the times and values of a drawing lie, in pixels. */
class Frame {
  /**
   * @param {Drawing} drawing
   * @param {number} width
   * @param {number} height
   */
  constructor(drawing, width, height) {
    let [min, max] = [Infinity, -Infinity];
    for (const values of drawing.lines.flatMap((line) => [line.min, line.max])) {
      for (const value of values) if (isDrawn(value)) [min, max] = [Math.min(min, value), Math.max(max, value)];
    }
    this.drawing = drawing;
    this.top = MARGIN.top;
    this.bottom = height - MARGIN.bottom;
    const parts = Math.max(2, Math.round((this.bottom - this.top) / VALUE_TICK_HEIGHT));
    this.axis = min <= max ? valueAxis(min, max, drawing.unit, parts) : valueAxis(0, 0, drawing.unit, parts);
    this.left = Math.round(10 + CHAR_WIDTH * Math.max(...this.axis.ticks.map(({ label }) => label.length)));
    this.right = Math.max(width - MARGIN.right, this.left + 1);
  }

  /** @param {number} timeMs */
  xOf(timeMs) {
    const { startMs, endMs } = this.drawing.range;
    return this.left + (this.right - this.left) * clamp((timeMs - startMs) / (endMs - startMs), 0, 1);
  }

  /** @param {number} x */
  timeAt(x) {
    const { startMs, endMs } = this.drawing.range;
    return startMs + (endMs - startMs) * clamp((x - this.left) / (this.right - this.left), 0, 1);
  }

  /**
   * A step with a band stands for all of its time, and so is drawn at its middle.
   * @param {number} step
   */
  middleOf(step) {
    const { steps } = this.drawing;
    return endOf(steps, step) - (steps.isBanded ? steps.stepMs / 2 : 0);
  }

  /** @param {number} x */
  stepAt(x) {
    const { steps, stepMs } = this.drawing.steps;
    return clamp(Math.round((this.timeAt(x) - this.middleOf(0)) / stepMs), 0, steps - 1);
  }

  /** @param {number} value */
  yOf(value) {
    return this.bottom - (this.bottom - this.top) * clamp(this.axis.shareOf(value), 0, 1);
  }

  /**
   * The attributes of a box over the plot's whole height.
   * @param {number} x
   * @param {number} otherX
   */
  between(x, otherX) {
    const [from, to] = [x, otherX].map((edge) => clamp(edge, this.left, this.right));
    return { x: Math.min(from, to), width: Math.abs(to - from), y: this.top, height: this.bottom - this.top };
  }
}

export class Chart {
  #picture = svg("svg", { "aria-hidden": "true" });
  #overlay = svg("g");
  #readout = el("div", { class: "readout", role: "status" });
  element = el(
    "div",
    {
      class: "chart",
      tabindex: 0,
      role: "application",
      "aria-label": "Chart. The arrow keys move through its steps and its lines. Plus and minus zoom.",
    },
    this.#picture,
    this.#readout,
  );
  /** @type {Frame | undefined} */
  #frame;
  /** @type {Map<Line, SVGGElement>} */
  #groups = new Map();
  /** @type {number | undefined} The step whose values are shown. */
  #step;
  /** @type {number | undefined} The height near which lines are read. */
  #y;
  /** @type {number | undefined} Where a drag began. */
  #dragX;

  constructor() {
    const { element } = this;
    new ResizeObserver(() => this.#frame && element.clientWidth && this.draw(this.#frame.drawing)).observe(element);
    element.addEventListener("pointerdown", (event) => {
      if (event.button !== 0) return;
      this.#dragX = this.#position(event).x;
      element.setPointerCapture(event.pointerId);
      this.#move(event);
    });
    element.addEventListener("pointermove", (event) => this.#move(event));
    element.addEventListener("pointerup", (event) => this.#release(event));
    element.addEventListener("pointercancel", () => this.#clear());
    // What a finger has tapped stays until the focus moves on.
    element.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.#clear());
    element.addEventListener("blur", () => this.#clear());
    element.addEventListener("keydown", (event) => this.#press(event));
  }

  /** Whether someone is reading values or dragging, which a refresh would disturb. */
  get isInUse() {
    return this.#step !== undefined || this.#dragX !== undefined;
  }

  /** @param {Drawing} drawing */
  draw(drawing) {
    const frame = (this.#frame = new Frame(drawing, this.element.clientWidth, this.element.clientHeight));
    this.#groups = new Map(drawing.lines.map((line) => [line, drawLine(frame, line)]));
    const lines = svg("g", { class: drawing.lines.length > 3 ? "lines many" : "lines" }, ...this.#groups.values());
    show(this.#picture, drawEstimate(frame), drawAxes(frame), lines, this.#overlay);
    this.#clear();
  }

  /**
   * Lets one line stand out from the others.
   * @param {Line | undefined} line
   */
  emphasize(line) {
    const isShown = line !== undefined && this.#groups.has(line);
    for (const [other, group] of this.#groups) {
      group.classList.toggle("faded", isShown && other !== line);
      group.classList.toggle("emphasized", other === line);
    }
  }

  /** @param {PointerEvent} event */
  #position({ clientX, clientY }) {
    const { left, top } = this.element.getBoundingClientRect();
    return { x: clientX - left, y: clientY - top };
  }

  /** @param {PointerEvent} event */
  #move(event) {
    const [frame, { x, y }] = [this.#frame, this.#position(event)];
    if (!frame) return;
    if (this.#dragX === undefined || Math.abs(x - this.#dragX) < MIN_DRAG) return this.#read(frame, frame.stepAt(x), y);
    show(this.#overlay, svg("rect", { class: "selection", ...frame.between(this.#dragX, x) }));
    const { startMs, endMs } = draggedRange(frame, this.#dragX, x);
    this.#showReadout(frame, x, el("b", {}, printPeriod(startMs, endMs, frame.drawing.isUtc)));
  }

  /** @param {PointerEvent} event */
  #release(event) {
    const [fromX, { x }] = [this.#dragX, this.#position(event)];
    this.#dragX = undefined;
    if (!this.#frame || fromX === undefined || Math.abs(x - fromX) < MIN_DRAG) return;
    this.#clear();
    const range = draggedRange(this.#frame, fromX, x);
    if (range.startMs < range.endMs) goToRange(range);
  }

  /** @param {KeyboardEvent} event */
  #press(event) {
    const frame = this.#frame;
    if (!frame || event.ctrlKey || event.metaKey || event.altKey) return;
    const { range, steps } = frame.drawing;
    const [last, stride] = [steps.steps - 1, event.shiftKey ? 10 : 1];
    const read = (/** @type {number} */ step) => this.#read(frame, clamp(step, 0, last), this.#y);
    const middleMs = this.#step === undefined ? undefined : frame.middleOf(this.#step);
    if (event.key === "ArrowLeft") read(this.#step === undefined ? last : this.#step - stride);
    else if (event.key === "ArrowRight") read(this.#step === undefined ? 0 : this.#step + stride);
    else if (event.key === "ArrowUp") this.#readNextLine(frame, -1);
    else if (event.key === "ArrowDown") this.#readNextLine(frame, 1);
    else if (event.key === "Home") read(0);
    else if (event.key === "End") read(last);
    else if (event.key === "+" || event.key === "=") goToRange(zoomed(range, 0.5, middleMs));
    else if (event.key === "-") goToRange(zoomed(range, 2, middleMs));
    else if (event.key === "Escape") this.#clear();
    else return;
    event.preventDefault();
  }

  /**
   * Moves the place that is read to the next line above or below.
   * @param {Frame} frame
   * @param {number} direction
   */
  #readNextLine(frame, direction) {
    const [step, y] = [this.#step ?? frame.drawing.steps.steps - 1, this.#y ?? -direction * Infinity];
    const heights = frame.drawing.lines
      .map(({ mean }) => mean[step])
      .filter(isDrawn)
      .map((value) => frame.yOf(value));
    const [next] = heights.filter((other) => direction * (other - y) > 0).sort((a, b) => direction * (a - b));
    this.#read(frame, step, next ?? this.#y);
  }

  /**
   * Shows the values of a step.
   * @param {Frame} frame
   * @param {number} step
   * @param {number} [y] Where the pointer is.
   */
  #read(frame, step, y) {
    [this.#step, this.#y] = [step, y];
    const x = frame.xOf(frame.middleOf(step));
    const points = frame.drawing.lines.flatMap((line) => {
      const value = line.mean[step];
      return value === null ? [] : [{ line, value, y: Number.isNaN(value) ? frame.bottom : frame.yOf(value) }];
    });
    const distance = (/** @type {{y: number}} */ point) => Math.abs(point.y - (y ?? frame.top));
    const listed = [...points].sort((a, b) => distance(a) - distance(b)).slice(0, MAX_READ_LINES);
    const nearest = y !== undefined && points.length > 1 ? listed[0].line : undefined;
    const dots = listed.filter(({ value }) => isDrawn(value));
    show(
      this.#overlay,
      svg("line", { class: "cursor", x1: x, x2: x, y1: frame.top, y2: frame.bottom }),
      ...dots.map((point) => svg("circle", { class: point.line.style, cx: x, cy: point.y, r: 3.5 })),
    );
    for (const [line, group] of this.#groups) group.classList.toggle("emphasized", line === nearest);
    const lines = listed.sort((a, b) => b.value - a.value).map(({ line }) => line);
    this.#showReadout(frame, x, ...describeStep(frame, step, lines, nearest));
  }

  /**
   * Puts the readout beside `x`, on the side that has more room.
   * @param {Frame} frame
   * @param {number} x
   * @param {import("./dom.js").Child[]} children
   */
  #showReadout(frame, x, ...children) {
    show(this.#readout, ...children);
    const width = this.#readout.offsetWidth;
    const left = x > (frame.left + frame.right) / 2 ? x - width - 14 : x + 14;
    this.#readout.style.translate = `${clamp(left, 0, Math.max(0, this.element.clientWidth - width))}px`;
  }

  #clear() {
    this.#step = this.#y = this.#dragX = undefined;
    show(this.#overlay);
    show(this.#readout);
    this.#readout.style.translate = "";
    this.emphasize(undefined);
  }
}

/**
 * @param {number} value
 * @param {number} low
 * @param {number} high
 */
function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

/**
 * @param {number | null} value
 * @returns {value is number}
 */
function isDrawn(value) {
  return Number.isFinite(value);
}

/**
 * The range between two places, widened to whole steps if they are round, so that the address stays short.
 * @param {Frame} frame
 * @param {number} x
 * @param {number} otherX
 */
function draggedRange(frame, x, otherX) {
  const { stepMs } = frame.drawing.steps;
  const [startMs, endMs] = [Math.min(x, otherX), Math.max(x, otherX)].map((edge) => frame.timeAt(edge));
  if (startMs === endMs) return { startMs, endMs };
  return { startMs: Math.floor(startMs / stepMs) * stepMs, endMs: Math.ceil(endMs / stepMs) * stepMs };
}

/** @param {Frame} frame */
function drawAxes(frame) {
  const { left, right, top, bottom, drawing } = frame;
  const values = frame.axis.ticks.flatMap(({ share, label }) => {
    const y = Math.round(bottom - (bottom - top) * share) + 0.5;
    return [svg("line", { x1: left, x2: right, y1: y, y2: y }), svg("text", { class: "value", x: left - 8, y }, label)];
  });
  const most = Math.max(3, (right - left) / TIME_TICK_WIDTH);
  const times = timeTicks(drawing.range, most, drawing.isUtc).flatMap(({ timeMs, label }) => {
    const x = Math.round(frame.xOf(timeMs)) + 0.5;
    const textX = Math.min(x, right + MARGIN.right - (CHAR_WIDTH * label.length) / 2);
    return [svg("line", { x1: x, x2: x, y1: top, y2: bottom + 4 }), svg("text", { x: textX, y: bottom + 18 }, label)];
  });
  return svg("g", { class: "axes" }, ...values, ...times);
}

/** @param {Frame} frame */
function drawEstimate(frame) {
  const { estimatedMs } = frame.drawing.steps;
  if (!estimatedMs) return null;
  const box = frame.between(frame.xOf(estimatedMs[0]), frame.xOf(estimatedMs[1]));
  const hatch = { id: "hatch", width: 8, height: 8, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
  return svg(
    "g",
    { class: "estimate" },
    svg("pattern", hatch, svg("rect", { width: 3, height: 8 })),
    svg("rect", { ...box, width: Math.max(box.width, 2), fill: "url(#hatch)" }),
    box.width > 70 && svg("text", { x: box.x + 6, y: box.y + 15 }, "Estimate"),
  );
}

/**
 * The runs of steps without a gap.
 * @param {boolean[]} isFilled
 */
function runsOf(isFilled) {
  /** @type {number[][]} */
  const runs = [];
  for (const step of isFilled.keys()) {
    if (isFilled[step] && isFilled[step - 1]) runs[runs.length - 1].push(step);
    else if (isFilled[step]) runs.push([step]);
  }
  return runs;
}

/**
 * @param {Frame} frame
 * @param {Line} line
 */
function drawLine(frame, line) {
  const runs = runsOf(line.mean.map(isDrawn));
  // One NaN among its samples leaves a step without a mean, but with its extremes.
  const bandRuns = runsOf(line.min.map((min, step) => isDrawn(min) && isDrawn(line.max[step])));
  const trace = (/** @type {number[]} */ run, /** @type {import("./series.js").Values} */ values) =>
    run
      .map((step) => `${frame.xOf(frame.middleOf(step)).toFixed(1)} ${frame.yOf(values[step] ?? 0).toFixed(1)}`)
      .join("L");
  const band = bandRuns.map((run) => `M${trace(run, line.max)}L${trace([...run].reverse(), line.min)}Z`);
  const strokes = runs.filter((run) => run.length > 1).map((run) => `M${trace(run, line.mean)}`);
  // A run of a step or two is too short to be seen as a line.
  const dots = runs.filter((run) => run.length <= 2).map((run) => `M${trace(run, line.mean)}h0`);
  return svg(
    "g",
    { class: line.style },
    frame.drawing.steps.isBanded && svg("path", { class: "band", d: band.join("") }),
    svg("path", { class: "mean", d: strokes.join("") }),
    svg("path", { class: "dots", d: dots.join("") }),
  );
}

/**
 * The content of the readout.
 * @param {Frame} frame
 * @param {number} step
 * @param {Line[]} listed
 * @param {Line | undefined} nearest
 */
function describeStep({ drawing: { steps, lines, unit, isUtc }, axis }, step, listed, nearest) {
  const endMs = endOf(steps, step);
  const print = (/** @type {number | null} */ value) => printValue(value, unit, axis.digits);
  const rows = listed.map((line) => {
    const hasSpread = isSpread(line, step);
    return el(
      "tr",
      { class: line === nearest && "nearest" },
      el("td", { class: "name" }, el("i", { class: `swatch ${line.style}` }), line.shortName),
      el("td", { class: "end" }, print(line.mean[step])),
      el("td", { class: "end aside" }, hasSpread && `${print(line.min[step])} to ${print(line.max[step])}`),
    );
  });
  const values = lines.map(({ mean }) => mean[step]).filter((value) => value !== null);
  const total = [el("td", {}, `Total of ${values.length}`), el("td", { class: "end" }, print(sumOf(values))), el("td")];
  const [fromMs, toMs] = steps.estimatedMs ?? [Infinity, Infinity];
  return [
    el("b", {}, steps.isBanded ? printPeriod(endMs - steps.stepMs, endMs, isUtc) : printTime(endMs, isUtc)),
    endMs >= fromMs && endMs - steps.stepMs < toMs && el("span", { class: "aside" }, " (estimate)"),
    el("table", {}, ...rows, values.length > 1 && el("tr", { class: "total" }, ...total)),
    !values.length && el("span", { class: "aside" }, "No value"),
  ];
}
