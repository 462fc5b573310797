// Exports `Rules` as the world `extended-policy` in wit/.

// @ts-expect-error: this module exists only inside the component.
import { holds, read } from "attrium:plugin/attributes@1.1.0";
// @ts-expect-error: this module exists only inside the component.
import { matching } from "attrium:plugin/grants@1.1.0";
// @ts-expect-error: this module exists only inside the component.
import { set as setOutputs } from "attrium:plugin/outputs@1.1.0";
// These replace globals, so they must load before the policy does.
import { setClock } from "./sdk/clock.js";
import { connectConsole } from "./sdk/console.js";
import "./sdk/intl.js";
import { framesOf } from "./sdk/stack.js";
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
  () => {
    const { grants, complete } = matching();
    if (!complete) throw new Pending();
    return grants;
  },
  setOutputs,
);

/** @param {{name: string, text: string}[]} files */
export function configure(files) {
  connectConsole();
  /** @type {{message: string, help: string}[]} */
  const warnings = [];
  setClock(() => {
    const message = `the clock is read${placeOf(new Error())} before any request, and gives 1970`;
    warnings[0] ??= { message, help: "read it in `decide`" };
    return 0;
  });
  try {
    rules.configure(new Map(files.map(({ name, text }) => [name, text])));
    const actions = rules.describe().map(({ name, subject = [], resource = [] }) => ({
      name,
      subjectAttributes: subject,
      resourceAttributes: resource,
    }));
    return { actions, warnings };
  } catch (error) {
    if (error instanceof Problem) throw [{ message: error.message, help: error.help }];
    console.error(error);
    throw [{ message: `${locate(error)}: ${error instanceof Error ? error.message : error}` }];
  }
}

/**
 * @typedef {{
 *   subject: Entity, action: string, resource: Entity,
 *   actionProperties?: string, context?: string, time: bigint,
 * }} Asked
 */

/** @param {Asked} asked */
export function decide(asked) {
  return reportingErrors(() => {
    const verdict = rules.decide(beginRequest(asked), host);
    if (!(verdict instanceof Verdict)) throw new PolicyError("`decide` must return a Verdict");
    // The bindings would trap on anything else, with no word of why.
    if (verdict.reasons.some((reason) => typeof reason !== "string")) {
      throw new PolicyError("a reason must be text");
    }
    return { effect: verdict.effect, reasons: verdict.reasons, conclusive: verdict.isConclusive };
  });
}

export const templates = {
  declare: () => rules.templates().map((one) => ({ hasPrincipal: true, hasResource: true, ...one })),
};

export const filters = {
  /** @param {Asked} asked @param {"subject" | "resource"} sought */
  residual: (asked, sought) =>
    reportingErrors(() => {
      const own = rules.residual(beginRequest(asked), sought, host);
      return own.map(({ name, filter, denies = false }) => ({ name, denies, filter: stringify(filter) }));
    }),
};

export const explanations = {
  /** @param {Asked} asked */
  explain(asked) {
    try {
      return rules.explain(beginRequest(asked), host).map((one) => ({ denies: false, paths: [], ...one }));
    } catch (error) {
      if (!(error instanceof Pending)) console.error(error);
      return [];
    }
  },
};

/** Also sets the clock to the request's time. @param {Asked} asked */
function beginRequest(asked) {
  setClock(() => Number(asked.time));
  const request = new Request(asked.subject, asked.action, asked.resource);
  if (asked.actionProperties) request.actionProperties = parse(asked.actionProperties);
  if (asked.context) request.context = parse(asked.context);
  request.time = Number(asked.time);
  return request;
}

/**
 * Turns whatever the policy throws into the error of the export.
 * @template T @param {() => T} call
 */
function reportingErrors(call) {
  try {
    return call();
  } catch (error) {
    if (error instanceof Pending) throw "an attribute is pending";
    console.error(error);
    // Another error's own message may quote an attribute's value, so only the log has it.
    throw error instanceof PolicyError ? error.message : locate(error);
  }
}

/** An error's class, and the last line of policy.js that it passed. @param {any} error */
function locate(error) {
  return `the policy threw ${error?.constructor?.name}${placeOf(error)}`;
}

/** @param {unknown} error */
function placeOf(error) {
  const frame = framesOf(error).find(({ place }) => place.startsWith("policy.js:"));
  return frame ? ` at ${frame.place}` : "";
}
