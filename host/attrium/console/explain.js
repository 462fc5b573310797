// The form that tries a request, and the answer in plain words.

import { field, find, make } from "./charts.js";

/**
 * @typedef {object} Attribute
 * @property {{type: string, id: string}} entity
 * @property {string} name
 * @property {boolean} present
 * @property {string} source
 * @property {number} [version]
 * @property {unknown} [value] missing if it is masked
 *
 * @typedef {object} Context
 * @property {string[]} [reasons]
 * @property {Attribute[]} [attributes]
 * @property {{cause: string, message: string, consent_url?: string}} [error]
 * @property {boolean} [stale]
 * @property {{name: string, test: string}[][]} [needs] one of each list would do
 * @property {string} [negotiate]
 *
 * @typedef {{decision: boolean, context?: Context}} Answer
 */

/** @type {Record<string, string | undefined>} */
const SOURCES = {
  request: "sent with the request",
  cache: "in local memory",
  validated: "in local memory, confirmed by the authority",
  authority: "fetched from the authority",
  origin: "from another service, through the authority",
  proof: "proved by the subject",
  unowned: "no entity of this type has ever had it",
  stale: "in local memory with no lease, so maybe out of date",
};

/** @type {Record<string, string | undefined>} */
const FAULTS = {
  error: "A policy could not decide.",
  trap: "A plugin crashed.",
  timeout: "A plugin ran out of time.",
  memory: "A plugin ran out of memory.",
  limit: "The decision broke a limit.",
  unavailable: "An attribute could not be shown to be fresh.",
  withheld: "The answer hangs on a value that this sidecar may not see.",
  log: "The decision could not be recorded.",
  invalid: "The request is malformed.",
};

const EXTRAS = ["subject-properties", "action-properties", "resource-properties", "context"];

/** @param {(body: string) => Promise<string>} evaluate sends a request, and gives the answer's text */
export function startForm(evaluate) {
  const answer = find("answer");
  let latest = 0;
  find("try").addEventListener("submit", async (event) => {
    event.preventDefault();
    const turn = ++latest;
    answer.ariaBusy = "true";
    let parts;
    try {
      parts = explanation(parse(await evaluate(request())));
    } catch (error) {
      parts = [make("p", "problem", error instanceof Error ? error.message : String(error))];
    }
    if (turn !== latest) return;
    answer.ariaBusy = null;
    answer.classList.remove("outdated");
    answer.replaceChildren(...parts);
  });
  find("try").addEventListener("input", () => answer.classList.add("outdated"));
}

/**
 * Puts a listed decision's request in the form.
 * @param {{subject: string, action: string, resource: string}} decision
 */
export function propose({ subject, action, resource }) {
  const notes = ["Properties and context are not kept with a decision. Add any that its caller sent."];
  for (const [party, key] of Object.entries({ subject, resource })) {
    const [, type = "", id = key, cut] = /^(.*?)::"(.*)"(…?)$/s.exec(key) ?? [];
    field(`${party}-type`).value = unescaped(type);
    field(`${party}-id`).value = unescaped(id);
    if (cut) notes.unshift(`The list has only the start of the ${party}'s id. Fill in the rest.`);
  }
  field("action-name").value = action;
  for (const id of EXTRAS) field(id).value = "";
  find("answer").classList.remove("outdated");
  find("answer").replaceChildren(...notes.map((note) => make("p", "hint", note)));
  find("explain").focus();
}

/**
 * Undoes the escapes of a Rust string, in which the server writes types and ids.
 * @param {string} text
 */
function unescaped(text) {
  /** @type {Record<string, string | undefined>} */
  const letters = { n: "\n", r: "\r", t: "\t" };
  return text.replace(/\\(?:u\{([0-9a-f]+)\}|(.))/g, (_, hex, letter) =>
    hex ? String.fromCodePoint(parseInt(hex, 16)) : (letters[letter] ?? letter),
  );
}

/** The JSON of the form. What was typed as JSON goes as it is, since parsing would round a long integer. */
function request() {
  const text = (/** @type {string} */ id) => JSON.stringify(field(id).value);
  const entity = (/** @type {string} */ party) =>
    object({ type: text(`${party}-type`), id: text(`${party}-id`), properties: typed(`${party}-properties`) });
  return object({
    subject: entity("subject"),
    action: object({ name: text("action-name"), properties: typed("action-properties") }),
    resource: entity("resource"),
    context: typed("context"),
  });
}

/** @param {Record<string, string>} members each as JSON, or empty to leave it out */
function object(members) {
  const given = Object.entries(members).filter(([, json]) => json);
  return `{${given.map(([name, json]) => `"${name}":${json}`).join(",")}}`;
}

/**
 * The text of a field that must be empty or a JSON object.
 * @param {string} id
 */
function typed(id) {
  const text = field(id).value.trim();
  try {
    if (text) JSON.parse(text);
    if (!text || text.startsWith("{")) return text;
  } catch {
    // It gets the same message as JSON of another kind.
  }
  find("extras").setAttribute("open", "");
  field(id).focus();
  throw new Error(`The ${id.replace("-", " ")} must be a JSON object, such as {"level": 3}.`);
}

/**
 * Keeps every digit of a 64-bit integer, in browsers that can.
 * @param {string} text
 * @returns {Answer}
 */
function parse(text) {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const exact = (_, value, context) =>
    typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER && rawJSON && context
      ? rawJSON(context.source)
      : value;
  return JSON.parse(text, exact);
}

/**
 * The answer as a word and a sign, so that its colour is not needed.
 * @param {boolean} permit
 * @param {string | null} [fault]
 */
export function verdict(permit, fault) {
  if (!fault) return permit ? make("span", "verdict green", "✓ permit") : make("span", "verdict orange", "✕ deny");
  const badge = make("span", "verdict red", `! ${fault}`);
  badge.title = `Denied. ${FAULTS[fault] ?? ""}`;
  return badge;
}

/** @param {Answer} answer */
function explanation({ decision, context = {} }) {
  const { reasons = [], attributes = [], error, stale, needs = [], negotiate } = context;
  const summary = make("p", "summary", verdict(decision), " ", headline(decision, context));
  for (const reason of reasons) summary.append(" ", make("code", "reason", reason));
  const parts = [summary];
  if (error) parts.push(make("p", "problem", `${error.cause}: ${error.message}`));
  if (error?.consent_url) parts.push(make("p", "", `The subject can allow it at ${error.consent_url}`));
  if (stale) parts.push(make("p", "notice", "This used values without a lease. A revocation may not have arrived."));
  if (needs.length > 0) {
    const choices = needs.map((any) => make("li", "", make("code", "", any.map(({ test }) => test).join(" or "))));
    parts.push(make("p", "", "It would do for the subject to prove:"), make("ul", "", ...choices));
    if (negotiate) parts.push(make("p", "", `They can do so at ${negotiate}`));
  }
  if (attributes.length === 0) return [...parts, make("p", "hint", "No attribute was read.")];
  const head = make("tr", "", ...["Attribute read", "Value", "Source"].map((name) => make("th", "", name)));
  const rows = [...attributes].sort((a, b) => Number(b.present) - Number(a.present)).map(attribute);
  return [...parts, make("table", "attributes", make("thead", "", head), make("tbody", "", ...rows))];
}

/**
 * A denial's reasons may be rules that forbid, or notes on rules that failed, so they are only quoted.
 * @param {boolean} permit
 * @param {Context} context
 */
function headline(permit, { reasons = [], error }) {
  if (error) return `No rule chose this. ${FAULTS[error.cause] ?? ""}`;
  if (permit) return reasons.length > 0 ? "Decided by" : "A policy permits this, and names no rule.";
  return reasons.length > 0 ? "The policies say:" : "No rule permits this.";
}

/** @param {Attribute} read */
function attribute({ entity, name, present, source, version, value }) {
  const owner = make("span", "muted", `${entity.type}::${JSON.stringify(entity.id)}`);
  const shown =
    value === undefined ? make("em", "muted", present ? "masked" : "absent") : make("code", "", JSON.stringify(value));
  const age = version === undefined ? "" : `· version ${JSON.stringify(version)}`;
  const origin = make("td", "", SOURCES[source] ?? source, " ", make("span", "muted version", age));
  origin.dataset.source = source;
  const path = make("code", "", owner, make("wbr", ""), `.${name}`);
  return make("tr", "", make("td", "", path), make("td", "", shown), origin);
}
