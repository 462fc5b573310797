// Sends `console` to the sidecar's log.

// @ts-expect-error: this module exists only inside the component.
import { write } from "attrium:plugin/log@1.1.0";
import { describeError } from "./stack.js";

const MAX_DEPTH = 6;

/** Whether the sidecar is there. During the build, the engine's own console prints. */
let isConnected = false;

export function connectConsole() {
  isConnected = true;
}

/** @param {unknown[]} values */
function log(values) {
  const [first, ...rest] = values;
  const fill = (/** @type {string} */ mark) => (mark === "%%" ? "%" : rest.length > 0 ? show(rest.shift()) : mark);
  const head = typeof first === "string" && rest.length > 0 ? first.replace(/%[%sdifoOj]/g, fill) : show(first);
  const message = values.length > 0 ? [head, ...rest.map((value) => show(value))].join(" ") : "";
  // The bindings take no half of a surrogate pair.
  write(/** @type {any} */ (message).toWellFormed());
}

/** @param {any} value @param {unknown[]} within The objects that lead to it. @returns {string} */
function show(value, within = []) {
  if (typeof value === "string") return within.length > 0 ? JSON.stringify(value) : value;
  if (typeof value === "function") return `[Function ${value.name}]`;
  if (typeof value !== "object" || value === null || value instanceof RegExp) return String(value);
  if (value instanceof Error) return describeError(value);
  if (value instanceof Date) return value.toJSON() ?? "Invalid Date";
  if (within.includes(value) || within.length >= MAX_DEPTH) return "…";
  const showItem = (/** @type {unknown} */ item) => show(item, [...within, value]);
  if (Array.isArray(value)) return `[${value.map(showItem).join(", ")}]`;
  if (value instanceof Map || value instanceof Set) return `${value.constructor.name} ${showItem([...value])}`;
  const members = Object.entries(value).map(([name, member]) => `${name}: ${showItem(member)}`);
  return `{${members.join(", ")}}`;
}

for (const name of /** @type {const} */ (["debug", "dir", "error", "info", "log", "table", "trace", "warn"])) {
  const engineMethod = console[name].bind(console);
  console[name] = (/** @type {any[]} */ ...values) => (isConnected ? log(values) : engineMethod(...values));
}
