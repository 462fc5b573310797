// The form of the tables that calendars.js makes during the build, and that intl.js reads in the component.

/** @typedef {Record<string, any>} Options The options of `Intl.DateTimeFormat`. */

/**
 * One part of a formatted date: a fixed text, one of a list of names, or else a number.
 * @typedef {{
 *   type: string, text?: string, names?: number, hasTwoDigits?: boolean,
 *   hourCycle?: "h11" | "h12" | "h23" | "h24",
 * }} Field
 */

/**
 * When a zone's offset changes, in seconds since 1970, and how many seconds it is ahead of UTC in each period.
 * @typedef {{changes: number[], offsets: number[]}} Zone
 */

/**
 * A locale's patterns, by the key of their options. Those in `joined` have a field `time`, which stands for
 * one of `times`. A weekday with a time and no date has patterns of its own.
 * @typedef {Record<"dates" | "times" | "joined" | "weekdayTimes", Record<string, number>>} Locale
 */

/**
 * Patterns and zones are JSON texts, which take less memory than objects until one is needed.
 * @typedef {{
 *   locales: Record<string, Locale>, patterns: string[], names: string[][],
 *   zoneNames: Record<string, number>, zones: string[], zonesEnd: number,
 * }} Calendars
 */

const DIGITS = ["numeric", "2-digit"];
const WORDS = ["long", "short", "narrow"];

export const DATE_OPTIONS = { weekday: WORDS, era: ["short"], year: DIGITS, month: [...DIGITS, ...WORDS], day: DIGITS };
export const TIME_OPTIONS = { hour: DIGITS, minute: DIGITS, second: DIGITS };
export const HOUR_CYCLES = { hour12: [true, false], hourCycle: ["h11", "h12", "h23", "h24"] };

/**
 * A short text for the values that `options` has of `choices`.
 * @param {Record<string, unknown[]>} choices @param {Options} options
 */
export function keyOf(choices, options) {
  /** @param {string} name */
  const mark = (name) => (options[name] === undefined ? "_" : choices[name].indexOf(options[name]));
  return Object.keys(choices).map(mark).join("");
}
