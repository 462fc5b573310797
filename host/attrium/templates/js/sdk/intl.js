// `Intl.DateTimeFormat` and the `toLocale…String` methods of `Date`, with IANA's time zones.
//
// The engine has no `Intl`, and its own methods ignore `timeZone`. These give what Node gives, or throw.

// @ts-expect-error: build.js makes this module.
import tables from "attrium:calendars";
import { DATE_OPTIONS, HOUR_CYCLES, TIME_OPTIONS, keyOf } from "./patterns.js";

/** @import { Calendars, Field, Options, Zone } from "./patterns.js" */

/** @type {Calendars} */
const { locales, names, patterns, zoneNames, zones, zonesEnd } = tables;

/** The options that there are no patterns for, each with the one value that changes nothing. */
const UNSUPPORTED = {
  calendar: "gregory",
  numberingSystem: "latn",
  dateStyle: undefined,
  timeStyle: undefined,
  dayPeriod: undefined,
  fractionalSecondDigits: undefined,
  timeZoneName: undefined,
};
const DATE_FIELDS = ["weekday", "year", "month", "day"];
const TIME_FIELDS = ["hour", "minute", "second"];
const DEFAULT_DATE = { year: "numeric", month: "numeric", day: "numeric" };
const DEFAULT_TIME = { hour: "numeric", minute: "numeric", second: "numeric" };

/** @typedef {string | string[] | undefined} Locales */

class Formatter {
  #options;
  #pattern;
  /** @type {Zone} */
  #zone;

  /** @param {Locales} wanted @param {Options} given */
  constructor(wanted, given) {
    const locale = findLocale(wanted);
    const timeZone = String(given.timeZone ?? "UTC");
    const zone = zoneNames[timeZone.toLowerCase()];
    if (typeof zone !== "number") throw new RangeError(`Invalid time zone specified: ${timeZone}`);
    const options = withDefaults(given, [...DATE_FIELDS, ...TIME_FIELDS], DEFAULT_DATE);
    this.#pattern = findPattern(locale, options);
    this.#zone = JSON.parse(zones[zone]);
    this.#options = { ...options, locale, calendar: "gregory", numberingSystem: "latn", timeZone };
  }

  /** Node's `format` has a plain space where its parts have a narrow one. @param {Date | number} [date] */
  format = (date) =>
    this.formatToParts(date)
      .map(({ value }) => value.replace("\u202f", " "))
      .join("");

  /** @param {Date | number} [date] */
  formatToParts(date) {
    const time = Number(date ?? Date.now());
    if (Number.isNaN(time)) throw new RangeError("Invalid time value");
    const local = new Date(time + offsetAt(this.#zone, time));
    return this.#pattern.map((field) => ({ type: field.type, value: write(field, local) }));
  }

  resolvedOptions() {
    return { ...this.#options };
  }
}

/** @param {Locales} wanted */
function findLocale(wanted) {
  const first = String([wanted].flat()[0] ?? "en-US").toLowerCase();
  const known = Object.keys(locales);
  const locale = known.find((name) => [name, name.split("-")[0]].some((form) => form.toLowerCase() === first));
  if (!locale) throw new RangeError(`a policy can format dates for ${known.join(", ")}, and not for ${first}`);
  return locale;
}

/** @param {string} locale @param {Options} options @returns {Field[]} */
function findPattern(locale, options) {
  for (const [name, harmless] of Object.entries(UNSUPPORTED)) {
    if (options[name] !== undefined && options[name] !== harmless) {
      throw new RangeError(`a policy cannot format dates with the option ${name}`);
    }
  }
  const { dates, joined, times } = locales[locale];
  const cycle = options.hour12 === undefined ? { hourCycle: options.hourCycle } : { hour12: !!options.hour12 };
  const timeKey = keyOf(TIME_OPTIONS, options) + keyOf(HOUR_CYCLES, cycle);
  const dateKey = keyOf(DATE_OPTIONS, options);
  const hasTime = TIME_FIELDS.some((name) => options[name] !== undefined);
  const hasDate = Object.keys(DATE_OPTIONS).some((name) => options[name] !== undefined);
  if (!hasTime) return patternAt(dates[dateKey]);
  const time = patternAt(times[timeKey]);
  if (!hasDate) return time;
  if (dateKey === keyOf(DATE_OPTIONS, { weekday: options.weekday })) {
    return patternAt(locales[locale].weekdayTimes[options.weekday + timeKey]);
  }
  return patternAt(joined[dateKey]).flatMap((field) => (field.type === "time" ? time : [field]));
}

/** @param {number | undefined} index @returns {Field[]} */
function patternAt(index) {
  if (index === undefined) throw new RangeError("a policy cannot format dates with these options");
  return JSON.parse(patterns[index]);
}

/**
 * Adds `defaults` unless the options ask for one of `fields`.
 * @param {Options} options @param {string[]} fields @param {Options} defaults
 */
function withDefaults(options, fields, defaults) {
  return fields.some((name) => options[name] !== undefined) ? options : { ...options, ...defaults };
}

/** How far a zone is ahead of UTC, in milliseconds. @param {Zone} zone @param {number} time */
function offsetAt({ changes, offsets }, time) {
  if (time >= zonesEnd && changes.length > 0) throw new RangeError("a policy knows time zones only until 2100");
  let period = changes.length;
  while (period > 0 && time < changes[period - 1] * 1000) period--;
  return offsets[period] * 1000;
}

/** @param {Field} field @param {Date} local A date whose UTC fields are the zone's. */
function write(field, local) {
  if (field.text !== undefined) return field.text;
  const year = local.getUTCFullYear();
  const hour = local.getUTCHours();
  /** @type {Record<string, number>} */
  const values = {
    era: Number(year > 0),
    year: year > 0 ? year : 1 - year,
    month: local.getUTCMonth() + Number(field.names === undefined),
    day: local.getUTCDate(),
    weekday: local.getUTCDay(),
    dayPeriod: Number(hour >= 12),
    hour: { h11: hour % 12, h12: hour % 12 || 12, h23: hour, h24: hour || 24 }[field.hourCycle ?? "h23"],
    minute: local.getUTCMinutes(),
    second: local.getUTCSeconds(),
  };
  const value = values[field.type];
  if (field.names !== undefined) return names[field.names][value];
  return field.hasTwoDigits ? String(value % 100).padStart(2, "0") : String(value);
}

/** It is no class, since it can be called without `new`. @param {Locales} [wanted] @param {Options} [options] */
function DateTimeFormat(wanted, options = {}) {
  return new Formatter(wanted, options);
}
DateTimeFormat.prototype = Formatter.prototype;

/** Makes a method of `Date`. @param {string[]} fields @param {Options} defaults */
function dateMethod(fields, defaults) {
  /** @this {Date} @param {Locales} [wanted] @param {Options} [options] */
  return function (wanted, options = {}) {
    if (Number.isNaN(this.getTime())) return "Invalid Date";
    return new Formatter(wanted, withDefaults(options, fields, defaults)).format(this);
  };
}

Object.assign(globalThis, { Intl: { DateTimeFormat } });
Object.assign(Date.prototype, {
  toLocaleString: dateMethod([...DATE_FIELDS, ...TIME_FIELDS], { ...DEFAULT_DATE, ...DEFAULT_TIME }),
  toLocaleDateString: dateMethod(DATE_FIELDS, DEFAULT_DATE),
  toLocaleTimeString: dateMethod(TIME_FIELDS, DEFAULT_TIME),
});
