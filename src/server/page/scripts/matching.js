// Finds names by a part of them, and names that are near a misspelt one.

/**
 * The names that have every word of `typed`, in any case and any order. The closest come first.
 * @param {Iterable<string>} names
 * @param {string} typed
 */
export function containing(names, typed) {
  const whole = typed.toLowerCase();
  const words = whole.split(/[_\s]+/).filter(Boolean);
  const found = [];
  for (const name of names) {
    const lower = name.toLowerCase();
    if (!words.every((word) => lower.includes(word))) continue;
    const at = lower.indexOf(whole);
    const rank = lower === whole ? 0 : at === 0 ? 1 : at < 0 ? 4 : /[a-z0-9]/.test(lower[at - 1]) ? 3 : 2;
    found.push({ name, rank });
  }
  return found.sort((a, b) => a.rank - b.rank).map(({ name }) => name);
}

/**
 * The names that `typed` may have been meant as: those a few slips away, and then those that contain it.
 * @param {string[]} names
 * @param {string} typed
 * @param {number} most
 */
export function nearest(names, typed, most) {
  const wanted = typed.toLowerCase().slice(0, 200);
  const allowed = Math.min(4, Math.ceil(wanted.length / 4));
  const close = names
    .filter((name) => Math.abs(name.length - wanted.length) <= allowed)
    .map((name) => ({ name, slips: slipsBetween(name.toLowerCase(), wanted) }))
    .filter(({ slips }) => slips <= allowed)
    .sort((a, b) => a.slips - b.slips);
  return [...new Set([...close.map(({ name }) => name), ...containing(names, typed)])].slice(0, most);
}

/**
 * The fewest characters to add, drop, change or swap with a neighbour, to turn one text into the other.
 * @param {string} a
 * @param {string} b
 */
function slipsBetween(a, b) {
  let last = Array.from({ length: b.length + 1 }, (_, at) => at);
  let beforeLast = last;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const changed = last[j - 1] + Number(a[i - 1] !== b[j - 1]);
      row[j] = Math.min(last[j] + 1, row[j - 1] + 1, changed, isSwap ? beforeLast[j - 2] + 1 : Infinity);
    }
    [beforeLast, last] = [last, row];
  }
  return last[b.length];
}
