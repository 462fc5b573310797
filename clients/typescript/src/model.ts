/** What the calls take and give. */

export type Properties = Record<string, unknown>;

export interface ClientOptions {
  /** The sidecar, which decides, searches and plans. */
  url: string;
  /** The sidecar's API token, if it has one. */
  token?: string | undefined;
  /** Where `transact` and `sync` go. It is `url` by default. */
  authorityUrl?: string | undefined;
  /** The admin token, a writer's, or a source's. */
  authorityToken?: string | undefined;
  /** The time for a whole call to the sidecar, with all pages of a search. It is 5,000 by default. */
  timeoutMs?: number;
  /** The time for a whole call to the authority. It is 35,000 by default. */
  authorityTimeoutMs?: number;
  /** The certificates to trust for https, as PEM. They are Node's by default. */
  ca?: string;
}

export interface CallOptions {
  /** The time for this call, in place of the client's. */
  timeoutMs?: number;
}

export interface ExplainOptions extends CallOptions {
  /** Asks for the rules that decided. */
  explain?: boolean;
}

export interface DecideOptions extends ExplainOptions {
  /** Gets the context of each decision, with its place in the batch. An explanation arrives here. */
  onContext?: (context: DecisionContext, index: number) => void;
}

export interface TransactOptions extends CallOptions {
  /** For 24 hours, a repeat with this key writes nothing, and gets the first answer. */
  idempotencyKey?: string;
}

export interface Key {
  type: string;
  id: string;
}

/** A subject or a resource. Its `properties` win over stored attributes. */
export interface Entity extends Key {
  properties?: Properties;
}

export type Action = string | { name: string; properties?: Properties };

export interface Question {
  subject: Entity;
  action: Action;
  resource: Entity;
  context?: Properties | undefined;
}

export type ResourceSearch = Omit<Question, "resource"> & { resource: { type: string } };
export type SubjectSearch = Omit<Question, "subject"> & { subject: { type: string } };
export type ActionSearch = Omit<Question, "action">;

/** A rule in an explanation. `paths` has each membership that it relied on. */
export interface Rule {
  rule: string;
  effect: "permit" | "forbid";
  holds: boolean;
  grant?: string;
  paths?: Key[][];
  failed_at?: string;
  error?: string;
}

export interface Fault {
  status: number;
  cause: string;
  message: string;
  consent_url?: string;
}

export interface DecisionContext {
  rules?: Rule[];
  reasons?: string[];
  error?: Fault;
  stale?: true;
  [name: string]: unknown;
}

/** A subject or a resource that a search found. It has `rules` if the search asked for explanations. */
export interface Match extends Key {
  rules?: Rule[];
}

/** Where the caller's database keeps an attribute. */
export interface Column {
  column: string;
  type?: string;
  kind?: "boolean" | "integer" | "text" | "time" | "uuid";
  table?: string;
  key?: string;
}

/** The SQL that a plan is to be written in. */
export interface SqlOptions {
  dialect: "postgres" | "sqlite" | "mysql";
  columns: Record<string, string | Column | Column[]>;
  placeholder?: string;
}

export interface PlanRequest extends ResourceSearch {
  sql?: SqlOptions;
  references?: Record<string, string | string[]>;
}

/** A filter in the form of Cerbos's PlanResources. */
export type Filter =
  | { kind: "KIND_ALWAYS_ALLOWED" | "KIND_ALWAYS_DENIED" }
  | { kind: "KIND_CONDITIONAL"; condition: Properties };

/** A condition for a WHERE clause. `parameters` is an object with the placeholder ":name", else an array. */
export interface Sql<Parameters = unknown[] | Properties> {
  where: string;
  parameters: Parameters;
}

export interface Plan {
  filter: Filter;
  sql?: Sql;
}

export interface SqlPlan<Parameters> {
  filter: Filter;
  sql: Sql<Parameters>;
}

interface Conditions {
  if_match?: string;
  if_none_match?: string;
}

/** A change to one entity, in a transaction. */
export interface EntityWrite extends Key, Conditions {
  put?: Properties;
  patch?: Properties;
  add?: Record<string, unknown[]>;
  remove?: Record<string, unknown[]>;
  delete?: true;
  force?: boolean;
}

/** A change to one grant, in a transaction. */
export interface GrantWrite extends Conditions {
  grant: string;
  put?: { template: string; principal?: Key | string; resource?: Key | string; expires?: string };
  delete?: true;
}

export type Write = EntityWrite | GrantWrite;
