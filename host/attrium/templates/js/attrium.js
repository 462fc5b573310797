// What a policy is written with. It runs in Node too; component.js joins it to the sidecar.
//
// An integer that a number cannot hold safely, from 2^53 on, comes as a bigint and is never rounded.
// It compares with numbers by < and >; arithmetic that mixes the two throws, which denies.
//
// `console.log` reaches `attrium eval` and `attrium test`, and a server's debug log.

/**
 * Names an entity. One that does not exist has no attributes.
 * @typedef {{type: string, id: string}} Entity
 */

/**
 * An action, with the attributes of the subject and of the resource that deciding it may read.
 * @typedef {{name: string, subject?: string[], resource?: string[]}} Action
 */

/**
 * A rule that applies only where a grant links it. Its grants name both entities, unless it says otherwise.
 * @typedef {{name: string, hasPrincipal?: boolean, hasResource?: boolean}} Template
 */

/**
 * Links a template to the subject and the resource, or to groups that they are in.
 * @typedef {{id: string, template: string, principal?: Entity, resource?: Entity}} Grant
 */

/**
 * The entities that a part of a policy permits, or else those that it denies or fails on. Its `filter` has
 * the form that wit/extended-policy.wit gives.
 * @typedef {{name: string, filter: object, denies?: boolean}} Rule
 */

/**
 * What became of one rule. It holds unless `failedAt` names a condition. Keep values out of it.
 * @typedef {{
 *   rule: string, failedAt?: string, denies?: boolean, grant?: string, error?: string, paths?: Entity[][],
 * }} Finding
 */

/** @typedef {"equal" | "not-equal" | "less" | "at-most" | "greater" | "at-least" | "contains"} Comparison */

/**
 * What an attribute can be read as.
 * @typedef {{
 *   boolean: boolean, number: number | bigint, string: string, object: Record<string, any>, any: any,
 *   "number[]": (number | bigint)[], "string[]": string[], "object[]": Record<string, any>[], "any[]": any[],
 * }} Kinds
 */

/** The question to decide. The subject's and the resource's properties are read as attributes. */
export class Request {
  /** @type {Record<string, any>} */
  actionProperties = {};
  /** @type {Record<string, any>} */
  context = {};
  /** When the decision began, in milliseconds since 1970 (UTC). In the component, `Date.now()` gives it too. */
  time = 0;

  /** @param {Entity} subject @param {string} action @param {Entity} resource */
  constructor(subject, action, resource) {
    this.subject = subject;
    this.action = action;
    this.resource = resource;
  }
}

/** A policy's answer. Reasons reach callers who ask for them, so keep values out. */
export class Verdict {
  /** @param {"permit" | "deny" | "abstain"} effect @param {string[]} reasons */
  constructor(effect, reasons, isConclusive = false) {
    this.effect = effect;
    this.reasons = reasons;
    this.isConclusive = isConclusive;
  }

  /** @param {string} reason */
  static permit(reason) {
    return new Verdict("permit", [reason]);
  }

  /** Denies the request, whatever other policies say. @param {string} reason */
  static deny(reason) {
    return new Verdict("deny", [reason]);
  }

  /** Leaves the request to other policies. If none permits it, it is denied. */
  static abstain() {
    return new Verdict("abstain", []);
  }

  /** Says that no `Pending` that was caught could change it, so it stands if a value is withheld. */
  conclusive() {
    return new Verdict(this.effect, this.reasons, true);
  }
}

/**
 * Thrown when an attribute is not here. The sidecar fetches it and asks again, or denies if it is
 * withheld. A `catch` cannot hide it: the sidecar knows what was pending, and discards the verdict.
 */
export class Pending {}

/** The policy cannot decide. The request is denied, and the caller sees this message. */
export class PolicyError extends Error {}

/** Something wrong with the policy's files. It keeps the new policies from going live. */
export class Problem extends Error {
  /** @param {string} message @param {string} [help] What to do about it. */
  constructor(message, help) {
    super(message);
    this.help = help;
  }
}

/** A policy. The one that this project exports is `Rules`, in policy.js. */
export class Policy {
  /**
   * Takes each file's text by its name, or throws a `Problem`. NAME.wasm gets NAME.json, if any.
   * @param {Map<string, string>} _files
   */
  configure(_files) {}

  /**
   * Names the actions that an action search should try, and what each of them reads.
   * @returns {Action[]}
   */
  describe() {
    return [];
  }

  /**
   * Decides one request, perhaps more than once. It must keep no attribute for the next call.
   * @param {Request} _request @param {Attributes} _attributes @returns {Verdict}
   */
  decide(_request, _attributes) {
    throw new PolicyError("the policy has no `decide`");
  }

  /** The templates that grants can link. @returns {Template[]} */
  templates() {
    return [];
  }

  /**
   * The rules for the entity that is sought. Without this a search scans, and a plan is refused.
   * @param {Request} _request @param {"subject" | "resource"} _sought @param {Attributes} _attributes
   * @returns {Rule[]}
   */
  residual(_request, _sought, _attributes) {
    const filter = { unknown: "the plugin gives no condition" };
    return [false, true].map((denies) => ({ name: "", filter, denies }));
  }

  /**
   * The rules that decided a request, or else those that came closest to permitting it.
   * @param {Request} _request @param {Attributes} _attributes @returns {Finding[]}
   */
  explain(_request, _attributes) {
    return [];
  }
}

/** Where a policy reads attributes: the sidecar, or `Facts` in a test. */
export class Attributes {
  #setOutputs;

  /**
   * @param {(entity: Entity, name: string) => string | undefined} json
   * @param {(entity: Entity, name: string, is: Comparison, operand: unknown) => boolean | undefined} holds
   * @param {(request: Request) => Grant[]} grants
   * @param {(json: string) => void} setOutputs
   */
  constructor(json, holds, grants = () => [], setOutputs = () => {}) {
    this.#setOutputs = setOutputs;
    /** The grants that bear on the request that is being decided. */
    this.grants = grants;
    /** An attribute as JSON text, or undefined if it is absent. */
    this.json = json;
    /** Whether a condition holds, or undefined if the attribute is absent or cannot be compared. */
    this.holds = holds;
  }

  /**
   * An attribute, or undefined if it is absent. A value of another kind is an error. Name a kind
   * where you can: `roles.includes("admin")` is also true of the string "not an admin".
   * @template {keyof Kinds} [K="any"]
   * @param {Entity} entity @param {string} name @param {K} [kind] @returns {Kinds[K] | undefined}
   */
  get(entity, name, kind) {
    const text = this.json(entity, name);
    if (text === undefined) return undefined;
    const value = parse(text);
    if (fits(value, kind ?? "any")) return value;
    throw new PolicyError(`\`${name}\` of ${nameOf(entity)} is not of the type that the policy reads`);
  }

  /**
   * Whether `member` is `group`, or is in it through `parents` at any depth. It is never false while a group's
   * parents are pending.
   * @param {Entity} member @param {Entity} group
   */
  isIn(member, group) {
    const sought = nameOf(group);
    return nameOf(member) === sought || findGroups(this, member, sought).has(sought);
  }

  /** Every other entity that `member` is in through `parents`, nearest first. @param {Entity} member */
  groups(member) {
    return [...findGroups(this, member).values()].slice(1);
  }

  /**
   * Gives this call's verdict an object of up to 64 KiB as JSON, in place of any that was set before. A caller of
   * the AuthZEN API finds it in `context.outputs`.
   * @param {object} outputs
   */
  setOutputs(outputs) {
    if (!fits(outputs, "object")) throw new PolicyError("outputs must be an object");
    this.#setOutputs(stringify(outputs));
  }
}

/** A fixed set of entities, for tests. Nothing in it is ever pending. */
export class Facts extends Attributes {
  /** @type {Map<string, Map<string, unknown>>} */
  #entities = new Map();
  /** @type {Grant[]} */
  #grants = [];
  /** @type {Record<string, any> | undefined} */
  #outputs;

  constructor() {
    super(
      ({ type, id }, name) => {
        const value = this.#entities.get(stringify([type, id]))?.get(name);
        return value === undefined || value === null ? undefined : stringify(value);
      },
      (entity, name, is, operand) => compare(this.get(entity, name), is, parse(stringify(operand))),
      ({ subject, resource }) =>
        this.#grants.filter((one) => this.#reaches(subject, one.principal) && this.#reaches(resource, one.resource)),
      (json) => (this.#outputs = parse(json)),
    );
  }

  /** @param {Grant} grant */
  withGrant(grant) {
    this.#grants.push(grant);
    return this;
  }

  /**
   * Whether a grant that names `group`, or nothing, reaches an entity.
   * @param {Entity} entity @param {Entity} [group]
   */
  #reaches(entity, group) {
    return group === undefined || this.isIn(entity, group);
  }

  /** The outputs that a policy has set since this was last called. */
  takeOutputs() {
    const outputs = this.#outputs;
    this.#outputs = undefined;
    return outputs;
  }

  /** Adds an entity with its properties. @param {Entity} entity @param {object} properties */
  with({ type, id }, properties) {
    this.#entities.set(stringify([type, id]), new Map(Object.entries(properties)));
    return this;
  }
}

/** @param {Entity} entity */
function nameOf({ type, id }) {
  return `${type}::${JSON.stringify(id)}`;
}

/**
 * An entity and then its groups, each by its name. The walk ends early if it finds `sought`. It reads on past a
 * pending answer, so that one fetch brings a whole level.
 * @param {Attributes} attributes @param {Entity} member @param {string} [sought]
 */
function findGroups(attributes, member, sought) {
  const found = new Map([[nameOf(member), member]]);
  let isPending = false;
  // A map's iterator also visits what is added meanwhile, and each key only once.
  for (const next of found.values()) {
    try {
      for (const parent of parentsOf(attributes, next)) found.set(nameOf(parent), parent);
    } catch (error) {
      if (!(error instanceof Pending)) throw error;
      isPending = true;
    }
    if (sought !== undefined && found.has(sought)) return found;
  }
  if (isPending) throw new Pending();
  return found;
}

/** @param {Attributes} attributes @param {Entity} member @returns {Entity[]} */
function parentsOf(attributes, member) {
  return (attributes.get(member, "parents", "object[]") ?? []).map((parent) => {
    const { type, id } = parent.__entity ?? parent;
    if (fits([type, id], "string[]")) return { type, id };
    throw new PolicyError(`\`parents\` of ${nameOf(member)} is no list of entities`);
  });
}

/** JSON.parse, but an unsafe integer becomes a bigint. @param {string} text @returns {any} */
export function parse(text) {
  if (!/\d{16}/.test(text)) return JSON.parse(text);
  // Each number goes through the parser as its index in this list.
  /** @type {(number | bigint)[]} */
  const numbers = [];
  const indexed = text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g, (token) => {
    if (token.startsWith('"')) return token;
    const unsafe = /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
    return String(numbers.push(unsafe ? BigInt(token) : Number(token)) - 1);
  });
  return JSON.parse(indexed, (_, value) => (typeof value === "number" ? numbers[value] : value));
}

/** JSON.stringify, but with bigints, and with keys in order. @param {any} value @returns {string} */
export function stringify(value) {
  if (typeof value === "bigint") return String(value);
  if (Array.isArray(value)) return `[${value.map(stringify).join()}]`;
  if (!fits(value, "object") || typeof value.toJSON === "function") return JSON.stringify(value ?? null);
  const keys = Object.keys(value).sort();
  return `{${keys.map((key) => `${stringify(key)}:${stringify(value[key])}`).join()}}`;
}

/** @param {unknown} value @param {string} kind @returns {boolean} */
function fits(value, kind) {
  if (kind === "any") return true;
  if (typeof value === "bigint") return kind === "number";
  if (!Array.isArray(value)) return value !== null && kind === typeof value;
  return kind.endsWith("[]") && value.every((item) => fits(item, kind.slice(0, -2)));
}

/** @param {any} value @param {Comparison} is @param {any} operand @returns {boolean | undefined} */
function compare(value, is, operand) {
  /** @param {any} item */
  const equal = (item) => order(item, operand) === 0 || stringify(item) === stringify(operand);
  if (value === undefined) return undefined;
  if (is === "equal" || is === "not-equal") return equal(value) === (is === "equal");
  if (is === "contains") return Array.isArray(value) ? value.some(equal) : undefined;
  const sign = order(value, operand);
  if (sign === undefined) return undefined;
  return { less: sign < 0, "at-most": sign <= 0, greater: sign > 0, "at-least": sign >= 0 }[is];
}

/** The sidecar's ordering. @param {any} a @param {any} b @returns {number | undefined} */
function order(a, b) {
  if (fits([a, b], "number[]")) return Number(a > b) - Number(a < b);
  if (!fits([a, b], "string[]")) return undefined;
  // By code point, where < goes by UTF-16 unit.
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}
