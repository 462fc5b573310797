import * as answers from "./answers.js";
import { AttriumError } from "./errors.js";
import { Endpoint, headerValue } from "./http.js";
import type {
  Action,
  ActionSearch,
  CallOptions,
  ClientOptions,
  DecideOptions,
  ExplainOptions,
  Match,
  Plan,
  PlanRequest,
  Properties,
  Question,
  ResourceSearch,
  SqlOptions,
  SqlPlan,
  SubjectSearch,
  TransactOptions,
  Write,
} from "./model.js";

const TIMEOUT_MS = 5000;
/** The authority gives up on a `sync` after 30 seconds, and says why. */
const AUTHORITY_TIMEOUT_MS = 35000;
/** A timer that is longer than this fires at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** A client for a sidecar and its authority. One serves a whole program, and needs no closing. */
export class Client {
  readonly #sidecar: Endpoint;
  readonly #authority: Endpoint;
  readonly #timeoutMs: number;
  readonly #authorityTimeoutMs: number;

  constructor(options: ClientOptions) {
    this.#sidecar = new Endpoint(options.url, options.token, options.ca);
    this.#authority = new Endpoint(options.authorityUrl ?? options.url, options.authorityToken, options.ca);
    this.#timeoutMs = validTimeout(options.timeoutMs ?? TIMEOUT_MS);
    this.#authorityTimeoutMs = validTimeout(options.authorityTimeoutMs ?? AUTHORITY_TIMEOUT_MS);
  }

  /**
   * Decides one request. The answer is a plain boolean, because an object that held a denial would be truthy.
   * The promise is truthy too, so compare the answer with `true`: a forgotten `await` then denies.
   */
  async decide(question: Question, options: DecideOptions = {}): Promise<boolean> {
    const answer = await this.#ask(accessPath("evaluation", options), requestBody(question), options);
    const decision = answers.readDecision(answer);
    options.onContext?.(decision.context, 0);
    if (decision.fault) throw answers.undecided("the request", decision.fault, []);
    return decision.allowed;
  }

  /** Decides up to 1,000 requests by one set of policies. The answers are in the order of the questions. */
  async batch(questions: readonly Question[], options: DecideOptions = {}): Promise<boolean[]> {
    const evaluations = questions.map(requestBody);
    if (evaluations.length === 0) return [];
    const answer = await this.#ask(accessPath("evaluations", options), { evaluations }, options);
    const decisions = answers.readBatch(answer, evaluations.length);
    const allowed = decisions.map((decision) => decision.allowed);
    for (const [index, { context }] of decisions.entries()) options.onContext?.(context, index);
    for (const [index, { fault }] of decisions.entries()) {
      if (fault) throw answers.undecided(`item ${index} of the batch`, fault, allowed);
    }
    return allowed;
  }

  /** Finds all stored resources of a type on which the subject may take the action. */
  async searchResources(search: ResourceSearch, options: ExplainOptions = {}): Promise<Match[]> {
    return this.#search("resource", requestBody(search), answers.readMatches, options);
  }

  /** Finds all stored subjects of a type that may take the action on the resource. */
  async searchSubjects(search: SubjectSearch, options: ExplainOptions = {}): Promise<Match[]> {
    return this.#search("subject", requestBody(search), answers.readMatches, options);
  }

  /** Finds the names of all actions that the subject may take on the resource. */
  async searchActions(search: ActionSearch, options: CallOptions = {}): Promise<string[]> {
    return this.#search("action", requestBody(search), answers.readActionNames, options);
  }

  /** Turns the rules into a filter for the caller's database. Ask for a new one for each query. */
  plan(
    request: PlanRequest & { sql: SqlOptions & { placeholder: ":name" } },
    options?: CallOptions,
  ): Promise<SqlPlan<Properties>>;
  plan(request: PlanRequest & { sql: SqlOptions }, options?: CallOptions): Promise<SqlPlan<unknown[]>>;
  plan(request: PlanRequest, options?: CallOptions): Promise<Plan>;
  async plan(request: PlanRequest, options: CallOptions = {}): Promise<Plan> {
    const body = { ...requestBody(request), sql: request.sql, references: request.references };
    return answers.readPlan(await this.#ask("/v1/plan", body, options), request.sql !== undefined);
  }

  /**
   * Makes all of the writes or none. Gives the store's version once they are in force everywhere.
   *
   * After a time-out, a broken connection or a 503, they may have been made. A repeat with the same
   * `idempotencyKey` makes them at most once.
   */
  async transact(writes: readonly Write[], options: TransactOptions = {}): Promise<number> {
    const headers: Record<string, string> = {};
    if (options.idempotencyKey !== undefined) {
      headers["Idempotency-Key"] = headerValue("an idempotency key", options.idempotencyKey);
    }
    const answer = await withDeadline(options.timeoutMs ?? this.#authorityTimeoutMs, (signal) =>
      this.#authority.call({ path: "/v1/transactions", headers, signal }, { writes }),
    );
    return answers.readVersion(answer);
  }

  /** Resolves once all that the source's database committed before the call is in force everywhere. */
  async sync(source: string, options: CallOptions = {}): Promise<void> {
    // A segment of dots, even an escaped one, would resolve to another route.
    if (["", ".", ".."].includes(source)) throw new TypeError(`"${source}" is no name of a source`);
    const path = `/v1/sources/${encodeURIComponent(source)}/sync`;
    await withDeadline(options.timeoutMs ?? this.#authorityTimeoutMs, (signal) =>
      this.#authority.post({ path, signal }, "", 204),
    );
  }

  #ask(path: string, body: object, options: CallOptions): Promise<unknown> {
    return withDeadline(options.timeoutMs ?? this.#timeoutMs, (signal) =>
      this.#sidecar.call({ path, signal }, body),
    );
  }

  #search<T>(sought: string, body: object, read: (page: answers.Page) => T[], options: ExplainOptions) {
    const path = accessPath(`search/${sought}`, options);
    return withDeadline(options.timeoutMs ?? this.#timeoutMs, async (signal) => {
      const results: T[] = [];
      let fault;
      let token = "";
      do {
        const paging = token === "" ? {} : { page: { token } };
        const page = answers.readPage(await this.#sidecar.call({ path, signal }, { ...body, ...paging }));
        results.push(...read(page));
        fault ??= page.fault;
        token = page.nextToken;
      } while (token !== "");
      if (fault) throw answers.undecided("every candidate of the search", fault, results);
      return results;
    });
  }
}

function validTimeout(milliseconds: number): number {
  if (!(milliseconds > 0 && milliseconds <= MAX_TIMEOUT_MS)) {
    throw new RangeError(`a time-out must be above 0 and at most ${MAX_TIMEOUT_MS} ms, and is ${milliseconds}`);
  }
  return milliseconds;
}

/** Runs a call with a signal that aborts at its deadline. The signal's reason is the error to reject with. */
async function withDeadline<T>(milliseconds: number, call: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const timer = setTimeout(() => {
    controller.abort(new AttriumError("timeout", `Attrium did not answer within ${milliseconds} ms`));
  }, validTimeout(milliseconds));
  try {
    return await call(controller.signal);
  } finally {
    clearTimeout(timer);
  }
}

function accessPath(route: string, options: ExplainOptions): string {
  return options.explain ? `/access/v1/${route}?explain=true` : `/access/v1/${route}`;
}

function requestBody(request: { subject: object; action?: Action; resource: object; context?: unknown }): object {
  const { subject, action, resource, context } = request;
  return { subject, action: typeof action === "string" ? { name: action } : action, resource, context };
}
