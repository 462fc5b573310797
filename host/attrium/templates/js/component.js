// Exports `Rules` as the `policy` world of wit/policy.wit.

// @ts-expect-error: this module exists only inside the component.
import { holds, read } from "attrium:plugin/attributes@1.0.0";
import { Attributes, Pending, PolicyError, Problem, Request, Verdict, parse, stringify } from "./attrium.js";
import { Rules } from "./policy.js";

/** @import { Entity, Policy } from "./attrium.js" */

/** @type {Policy} */
const rules = new Rules();

const host = new Attributes(
  (entity, name) => {
    const answer = read(entity, name);
    if (answer.tag === "pending") throw new Pending();
    return answer.val;
  },
  (entity, name, is, operand) => {
    const truth = holds(entity, name, is, stringify(operand));
    if (truth === "pending") throw new Pending();
    return truth === "unknown" ? undefined : truth === "yes";
  },
);

/** @param {{name: string, text: string}[]} files */
export function configure(files) {
  try {
    rules.configure(new Map(files.map(({ name, text }) => [name, text])));
    const actions = rules.describe().map(({ name, subject = [], resource = [] }) => ({
      name,
      subjectAttributes: subject,
      resourceAttributes: resource,
    }));
    return { actions, warnings: [] };
  } catch (error) {
    if (error instanceof Problem) throw [{ message: error.message, help: error.help }];
    throw [{ message: `${locate(error)}: ${error instanceof Error ? error.message : error}` }];
  }
}

/**
 * @param {{
 *   subject: Entity, action: string, resource: Entity,
 *   actionProperties?: string, context?: string, time: bigint,
 * }} asked
 */
export function decide(asked) {
  try {
    const request = new Request(asked.subject, asked.action, asked.resource);
    if (asked.actionProperties) request.actionProperties = parse(asked.actionProperties);
    if (asked.context) request.context = parse(asked.context);
    request.time = Number(asked.time);
    const verdict = rules.decide(request, host);
    if (!(verdict instanceof Verdict)) throw new PolicyError("`decide` must return a Verdict");
    // The bindings would trap on anything else, with no word of why.
    if (verdict.reasons.some((reason) => typeof reason !== "string")) {
      throw new PolicyError("a reason must be text");
    }
    return { effect: verdict.effect, reasons: verdict.reasons, conclusive: verdict.isConclusive };
  } catch (error) {
    if (error instanceof Pending) throw "an attribute is pending";
    // Another error's own message may quote an attribute's value.
    throw error instanceof PolicyError ? error.message : locate(error);
  }
}

/** An error's class, and the last line of policy.js that it passed. @param {any} error */
function locate(error) {
  const line = String(error?.stack).match(/\bpolicy\.js:\d+/);
  return `the policy threw ${error?.constructor?.name}${line ? ` at ${line[0]}` : ""}`;
}
