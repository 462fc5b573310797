/**
 * HTTP to one server, over connections that are reused. It has an agent of its own and does not use `fetch`, so
 * it follows no redirect, and no proxy setting of the process applies to it.
 */

import http from "node:http";
import https from "node:https";

import { AttriumError } from "./errors.js";

/** Idle connections are closed after this time, which is less than Attrium waits before it closes them. */
const IDLE_MS = 5000;
const MAX_ANSWER_BYTES = 64 << 20;
const MAX_QUOTED_CHARACTERS = 500;

/** Checks text that goes into a header. The error leaves the text out, since it may be a secret. */
export function headerValue(name: string, value: string): string {
  if (typeof value !== "string" || !/^[!-~]([ -~]*[!-~])?$/.test(value)) {
    throw new TypeError(`${name} must be printable ASCII, not empty, with no space or line break at its ends`);
  }
  return value;
}

/** Refuses what `JSON.stringify` would turn into null or {}, since a `forbid` would then not see the value. */
function refuseLossyValue(this: Record<string, unknown>, name: string, value: unknown): unknown {
  const isLossyNumber = typeof value === "number" && !Number.isFinite(value);
  const isInvalidDate = value === null && this[name] instanceof Date;
  const isOpaque = value instanceof Set || value instanceof Map || value instanceof Promise;
  if (isLossyNumber || isInvalidDate || isOpaque || typeof value === "function") {
    throw new TypeError(`the value of "${name}" has no form in JSON`);
  }
  return value;
}

export interface Request {
  path: string;
  headers?: Record<string, string>;
  /** Ends the request at the call's deadline. */
  signal: AbortSignal;
}

interface Response {
  status: number | undefined;
  text: string;
}

/** A sidecar or an authority, with the token that goes to it and nowhere else. */
export class Endpoint {
  readonly #url: string;
  readonly #token: string | undefined;
  readonly #agent: http.Agent;
  readonly #transport: typeof http | typeof https;

  constructor(url: string, token: string | undefined, ca: string | undefined) {
    const parsed = URL.canParse(url) ? new URL(url) : undefined;
    if (!parsed || !["http:", "https:"].includes(parsed.protocol) || /[@?#]/.test(url)) {
      throw new TypeError("a URL must be like http://127.0.0.1:8180, with no user, password or query");
    }
    this.#url = parsed.href.replace(/\/+$/, "");
    this.#token = token === undefined ? undefined : headerValue("a token", token);
    this.#transport = parsed.protocol === "https:" ? https : http;
    this.#agent = new this.#transport.Agent({ keepAlive: true, timeout: IDLE_MS, ca });
  }

  /** Posts JSON, and gives the JSON of a 200. */
  async call(request: Request, body: object): Promise<unknown> {
    const text = await this.post(request, JSON.stringify(body, refuseLossyValue), 200);
    try {
      return JSON.parse(text);
    } catch {
      throw new AttriumError("malformed", `the answer of ${this.#url}${request.path} is no JSON`);
    }
  }

  async post(request: Request, body: string, expectedStatus: number): Promise<string> {
    let response;
    try {
      response = await this.#exchange(request, body);
    } catch (error) {
      throw this.#describe(error, request.signal);
    }
    const { status, text } = response;
    if (status !== expectedStatus) {
      const message = `${this.#url}${request.path} answered ${status}: ${this.#quote(text)}`;
      throw new AttriumError("status", message, { status });
    }
    return text;
  }

  async #exchange({ path, headers, signal }: Request, body: string): Promise<Response> {
    const authorization = this.#token === undefined ? {} : { Authorization: `Bearer ${this.#token}` };
    const outgoing = this.#transport.request(this.#url + path, {
      method: "POST",
      headers: { "Content-Type": "application/json", ...authorization, ...headers },
      agent: this.#agent,
      signal,
    });
    const incoming = await new Promise<http.IncomingMessage>((resolve, reject) => {
      outgoing.on("response", resolve);
      outgoing.on("error", reject);
      // An answer of 101 closes the request with neither of the other events.
      outgoing.on("close", () => reject(new Error("it closed early")));
      outgoing.end(body);
    });
    const chunks = [];
    let size = 0;
    for await (const chunk of incoming as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_ANSWER_BYTES) throw new AttriumError("malformed", "Attrium's answer is over 64 MiB");
      chunks.push(chunk);
    }
    // A body with no stated length ends without an error when the deadline closes its connection.
    signal.throwIfAborted();
    return { status: incoming.statusCode, text: Buffer.concat(chunks).toString() };
  }

  /** Node's error is not kept as the cause, since it can hold the peer's bytes, which may echo the token. */
  #describe(error: unknown, signal: AbortSignal): AttriumError {
    if (error instanceof AttriumError) return error;
    if (signal.aborted) return signal.reason as AttriumError;
    const { message, code } = error as NodeJS.ErrnoException;
    return new AttriumError("connection", `the connection to ${this.#url} failed: ${message || code}`);
  }

  /** The start of a refusal's text, without the token. */
  #quote(text: string): string {
    const redacted = this.#token === undefined ? text : text.replaceAll(this.#token, "[token]");
    return redacted.slice(0, MAX_QUOTED_CHARACTERS).trim();
  }
}
