/** Reads Attrium's answers, and refuses any that lacks the documented form. */

import { AttriumError } from "./errors.js";
import type { DecisionContext, Fault, Filter, Key, Match, Plan, Properties, Rule } from "./model.js";

interface Kinds {
  boolean: boolean;
  number: number;
  string: string;
  array: unknown[];
  object: Properties;
}

function kindOf(value: unknown): string {
  if (value === null) return "null";
  return Array.isArray(value) ? "array" : typeof value;
}

function malformed(problem: string): AttriumError {
  return new AttriumError("malformed", `Attrium's answer is malformed: ${problem}`);
}

/** An object's own member, of exactly that kind. Without a fallback, it is required. */
function member<K extends keyof Kinds>(parent: unknown, name: string, kind: K, fallback?: Kinds[K]): Kinds[K] {
  if (kindOf(parent) !== "object") throw malformed(`no object holds \`${name}\``);
  const members = parent as Properties;
  const value = Object.hasOwn(members, name) ? members[name] : fallback;
  if (kindOf(value) !== kind) throw malformed(`\`${name}\` is missing or of the wrong type`);
  return value as Kinds[K];
}

export function undecided(what: string, fault: Partial<Fault>, partial: readonly unknown[]): AttriumError {
  const message = `Attrium could not decide ${what}: ${fault.message ?? "it gave no cause"}`;
  return new AttriumError("undecided", message, { status: fault.status, fault: fault.cause, partial });
}

export interface Decision {
  allowed: boolean;
  context: DecisionContext;
  /** The fault that caused a denial. A withheld value is a refusal by choice, so it counts as no fault. */
  fault?: Partial<Fault>;
}

export function readDecision(answer: unknown): Decision {
  const allowed = member(answer, "decision", "boolean");
  const context = member(answer, "context", "object", {});
  if (!Object.hasOwn(context, "error")) return { allowed, context };
  if (allowed) throw malformed("a permit has a fault");
  const fault = member(context, "error", "object");
  return fault.cause === "withheld" ? { allowed, context } : { allowed, context, fault };
}

export function readBatch(answer: unknown, length: number): Decision[] {
  const items = member(answer, "evaluations", "array");
  if (items.length !== length) throw malformed(`it has ${items.length} decisions for ${length} questions`);
  return items.map(readDecision);
}

/** One page of a search. `fault` is set if it left a candidate undecided. */
export interface Page {
  results: unknown[];
  explanations: unknown[];
  nextToken: string;
  fault: Partial<Fault> | undefined;
}

export function readPage(answer: unknown): Page {
  const context = member(answer, "context", "object", {});
  const isIncomplete = member(context, "undecided", "number", 0) !== 0 || Object.hasOwn(context, "error");
  return {
    results: member(answer, "results", "array"),
    explanations: member(context, "explanations", "array", []),
    nextToken: member(member(answer, "page", "object", { next_token: "" }), "next_token", "string"),
    fault: isIncomplete ? member(context, "error", "object", {}) : undefined,
  };
}

function readKey(result: unknown): Key {
  return { type: member(result, "type", "string"), id: member(result, "id", "string") };
}

export function readMatches(page: Page): Match[] {
  // All results of a search are of one type, so their ids tell them apart.
  const rulesById = new Map<string, Rule[]>();
  for (const explanation of page.explanations) {
    const { id } = readKey(member(explanation, "result", "object"));
    rulesById.set(id, member(explanation, "rules", "array") as Rule[]);
  }
  return page.results.map(readKey).map((key) => {
    const rules = rulesById.get(key.id);
    return rules ? { ...key, rules } : key;
  });
}

export function readActionNames(page: Page): string[] {
  return page.results.map((result) => member(result, "name", "string"));
}

function readFilter(filter: Properties): Filter {
  const kind = member(filter, "kind", "string");
  if (kind === "KIND_ALWAYS_ALLOWED" || kind === "KIND_ALWAYS_DENIED") return { kind };
  if (kind !== "KIND_CONDITIONAL") throw malformed("the filter is of an unknown kind");
  const condition = member(filter, "condition", "object");
  if (Object.keys(condition).length === 0) throw malformed("the filter's condition is empty");
  return { kind, condition };
}

/** Whether JSON holds an integer that parsing may have rounded. A filter with it could pass the wrong rows. */
function hasUnsafeInteger(value: unknown): boolean {
  if (typeof value === "number") return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  return typeof value === "object" && value !== null && Object.values(value).some(hasUnsafeInteger);
}

export function readPlan(answer: unknown, hasSql: boolean): Plan {
  const filter = readFilter(member(answer, "filter", "object"));
  if (hasUnsafeInteger(answer)) {
    throw new AttriumError("malformed", "the plan has an integer beyond 2^53, which JavaScript would round");
  }
  if (!hasSql) return { filter };
  const sql = member(answer, "sql", "object");
  const where = member(sql, "where", "string");
  if (where.trim() === "") throw malformed("the SQL lacks its condition");
  const parameters = member(sql, "parameters", Array.isArray(sql.parameters) ? "array" : "object");
  return { filter, sql: { where, parameters } };
}

export function readVersion(answer: unknown): number {
  const version = member(answer, "version", "number");
  if (!Number.isInteger(version)) throw malformed("`version` is no integer");
  return version;
}
