// Makes the tables for intl.js during the build: the patterns from Node's `Intl`, and IANA's time zones.

// @ts-ignore: `npm install` brings it.
import moment from "moment-timezone";
import { DATE_OPTIONS, HOUR_CYCLES, TIME_OPTIONS, keyOf } from "./patterns.js";

/** @import { Calendars, Field, Locale, Options } from "./patterns.js" */

/** The first of a language is also what the language's bare name means. */
const LOCALES = ["en-US", "en-GB", "en-CA", "sv-SE"];
const ZONES_END = Date.UTC(2100, 0);
/** Each of its numbers has one digit, but for the year, so a pattern that pads shows it. */
const SAMPLE = Date.UTC(2003, 1, 4, 5, 6, 7);
/** For each field that can be a word, a time for each of its values. @type {Record<string, number[]>} */
const NAMED_TIMES = {
  era: [Date.UTC(-1, 0), SAMPLE],
  month: Array.from({ length: 12 }, (_, month) => Date.UTC(2003, month, 4)),
  weekday: Array.from({ length: 7 }, (_, day) => Date.UTC(2003, 1, 2 + day)),
  dayPeriod: [SAMPLE, Date.UTC(2003, 1, 4, 17)],
};

/** Numbers values by their JSON, so that equal ones are kept once. */
class Distinct {
  /** @type {Map<string, number>} */
  #indices = new Map();

  /** @param {unknown} value */
  indexOf(value) {
    const text = JSON.stringify(value);
    const index = this.#indices.get(text) ?? this.#indices.size;
    this.#indices.set(text, index);
    return index;
  }

  texts() {
    return [...this.#indices.keys()];
  }
}

/** @returns {Calendars} */
export function makeCalendars() {
  const patterns = new Distinct();
  const names = new Distinct();
  const zones = new Distinct();
  const locales = LOCALES.map((locale) => [locale, makeLocale(locale, patterns, names)]);
  const numberZone = (/** @type {string} */ name) => [name.toLowerCase(), zones.indexOf(makeZone(name))];
  const zoneNames = moment.tz.names().map(numberZone);
  return {
    locales: Object.fromEntries(locales),
    patterns: patterns.texts(),
    names: names.texts().map((text) => JSON.parse(text)),
    zoneNames: Object.fromEntries(zoneNames),
    zones: zones.texts(),
    zonesEnd: ZONES_END,
  };
}

/** @param {string} name */
function makeZone(name) {
  /** @type {{untils: number[], offsets: number[]}} */
  const { untils, offsets } = moment.tz.zone(name) ?? { untils: [], offsets: [] };
  const changes = untils.filter((time) => time < ZONES_END).map((time) => time / 1000);
  return { changes, offsets: offsets.slice(0, changes.length + 1).map((minutes) => Math.round(minutes * -60)) };
}

/** @param {string} locale @param {Distinct} patterns @param {Distinct} names */
function makeLocale(locale, patterns, names) {
  const patternOf = (/** @type {Options} */ options) => makePattern(locale, options, names);
  /** @type {Locale} */
  const tables = { dates: {}, times: {}, joined: {}, weekdayTimes: {} };
  const cycles = combinations(HOUR_CYCLES).filter((cycle) => Object.keys(cycle).length < 2);
  for (const time of combinations(TIME_OPTIONS).slice(1)) {
    for (const cycle of cycles) {
      const key = keyOf(TIME_OPTIONS, time) + keyOf(HOUR_CYCLES, cycle);
      tables.times[key] = patterns.indexOf(patternOf({ ...time, ...cycle }));
      for (const weekday of DATE_OPTIONS.weekday) {
        tables.weekdayTimes[weekday + key] = patterns.indexOf(patternOf({ weekday, ...time, ...cycle }));
      }
    }
  }
  // An era without a year has patterns that cannot be joined with a time's.
  for (const date of combinations(DATE_OPTIONS).filter(({ era, year }) => !era || year)) {
    const key = keyOf(DATE_OPTIONS, date);
    tables.dates[key] = patterns.indexOf(patternOf(date));
    const joined = patternOf({ ...date, hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
    // The hour, the separator and the minute give way to one field.
    const hourAt = joined.findIndex(({ type }) => type === "hour");
    joined.splice(hourAt, 3, { type: "time" });
    tables.joined[key] = patterns.indexOf(joined);
  }
  return tables;
}

/** Every way to set or leave out each option, the empty one first. @param {Record<string, unknown[]>} choices */
function combinations(choices) {
  /** @type {Options[]} */
  let all = [{}];
  for (const [name, values] of Object.entries(choices)) {
    all = all.flatMap((options) => [options, ...values.map((value) => ({ ...options, [name]: value }))]);
  }
  return all;
}

/** @param {string} locale @param {Options} options @param {Distinct} names @returns {Field[]} */
function makePattern(locale, options, names) {
  const formatter = new Intl.DateTimeFormat(locale, { ...options, timeZone: "UTC" });
  const { hourCycle } = /** @type {Options} */ (formatter.resolvedOptions());
  return formatter.formatToParts(SAMPLE).map(({ type, value }, at) => {
    if (type === "literal") return { type, text: value };
    if (/^\d+$/.test(value)) return { type, hasTwoDigits: value.length === 2, ...(type === "hour" && { hourCycle }) };
    return { type, names: names.indexOf(NAMED_TIMES[type].map((time) => formatter.formatToParts(time)[at].value)) };
  });
}
