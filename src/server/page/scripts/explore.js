// The view in which a query is typed and run.

import { current, exploring, go } from "./address.js";
import { loadAnswer } from "./answer.js";
import { Latest, currentTenant, poll } from "./api.js";
import { metricList } from "./metrics.js";
import { aside, button, el, show } from "./dom.js";
import { Editor } from "./editor.js";
import { describeFailure, offerPlainChart } from "./notes.js";
import { RangeControls } from "./range.js";
import { ResultPanel } from "./result.js";
import { facts } from "./status.js";
import { isSearch, locateError, oneLine, tokenize } from "./syntax.js";

/** The pause between two runs of a chart that refreshes itself. */
const REFRESH_PAUSE_MS = 10_000;
const KEYS = "Enter runs the query, Shift+Enter starts a line, and Tab completes a name.";

/** @returns {import("./address.js").View} */
export function exploreView() {
  const editor = new Editor(submit);
  const controls = new RangeControls();
  const result = new ResultPanel();
  const output = el("section", { id: "output" });
  const stop = button("Stop", stopRunning, { hidden: true });
  const running = new Latest();
  /** The parts of the state that the answer on the page is for. Any other part changes only how it is shown. */
  let asked = "";
  /** @type {string | undefined} The query that was last put into the editor. */
  let edited;
  /** The range that was last rendered. */
  let ranged = "";
  /** @type {import("./answer.js").Answer | undefined} */
  let answer;

  function submit() {
    asked = "";
    go(editor.text === current().query ? {} : exploring(editor.text));
  }

  /** @param {boolean} isBusy */
  function setBusy(isBusy) {
    output.setAttribute("aria-busy", String(isBusy));
    stop.hidden = !isBusy;
  }

  function stopRunning() {
    running.abort();
    editor.focus();
    showInstead(aside("The query was stopped."), offerPlainChart(current()));
  }

  /** @param {import("./dom.js").Child[]} children */
  function showInstead(...children) {
    answer = undefined;
    setBusy(false);
    show(output, ...children);
  }

  function showAnswer() {
    if (!answer) return;
    if (result.element.parentNode !== output) show(output, result.element);
    result.render(answer, current());
  }

  function run() {
    const state = current();
    return running.run(
      (signal) => loadAnswer(state, output.clientWidth, signal),
      (loaded) => {
        answer = loaded;
        setBusy(false);
        showAnswer();
      },
      (error) => {
        const place = error instanceof Error ? locateError(error.message, state.query) : undefined;
        if (place && editor.text === state.query) editor.markError(place.offset);
        const isSlow = error instanceof Error && error.cause === "timeout";
        showInstead(describeFailure(error, state.query), isSlow && offerPlainChart(state));
      },
    );
  }

  /**
   * @param {import("./address.js").State} state
   * @param {boolean} isRestored
   */
  function render(state, isRestored) {
    const { query, range, end, band, series, tab } = state;
    if (query !== edited || isRestored) editor.text = edited = query;
    const isNewRange = ranged !== `${range} ${end}`;
    ranged = `${range} ${end}`;
    // Whoever types a query and then picks a range means that query.
    if (isNewRange && oneLine(editor.text) !== oneLine(query)) return go(exploring(editor.text), { amends: true });
    controls.render(state);
    const wanted = JSON.stringify([currentTenant(), query, range, end, band, series, tab === "instant", !facts().data]);
    if (wanted === asked) return showAnswer();
    asked = wanted;
    if (isRunnable(query)) {
      setBusy(true);
      run();
    } else {
      running.abort();
      showInstead(facts().data && metricList(oneLine(query)));
    }
  }

  poll(async () => {
    const { refresh, end, query } = current();
    const isIdle = !element.hidden && stop.hidden && !result.isInUse;
    if (refresh === "on" && !end && isRunnable(query) && isIdle) await run();
  }, REFRESH_PAUSE_MS);

  const actions = el("div", { class: "actions" }, button("Run", submit, { class: "primary" }), stop);
  const element = el(
    "div",
    { class: "view" },
    el(
      "section",
      { id: "ask" },
      el("div", { class: "query" }, editor.element, actions),
      el("p", { id: "keys", class: "aside" }, KEYS),
      controls.element,
    ),
    output,
  );
  return { element, render };
}

/** @param {string} query */
function isRunnable(query) {
  return oneLine(query) !== "" && !isSearch(tokenize(query));
}
