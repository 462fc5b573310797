/** An Express middleware that lets a request reach its route only with a permit. */

import type { Request, RequestHandler, Response } from "express";

import type { Client } from "./client.js";
import { AttriumError } from "./errors.js";
import type { Question } from "./model.js";

export interface AuthorizeOptions {
  /** Is told why a request got 503. By default, the cause goes to standard error. */
  onUnavailable?: (error: AttriumError) => void;
}

function warn(error: AttriumError): void {
  console.warn(`attrium: answering 503: ${error.message}`);
}

/**
 * Gives a middleware that answers 403 for a denial, and 503 if no decision could be had.
 *
 * `ask` makes the question from the request. What it throws goes to Express's error handlers.
 */
export function authorize<Params = Record<string, string>>(
  client: Client,
  ask: (request: Request<Params>, response: Response) => Question | Promise<Question>,
  { onUnavailable = warn }: AuthorizeOptions = {},
): RequestHandler<Params> {
  /** Answers the request itself unless it is permitted. */
  async function admit(request: Request<Params>, response: Response): Promise<boolean> {
    const question = await ask(request, response);
    try {
      if (await client.decide(question)) return true;
      response.status(403).json({ error: "Forbidden" });
    } catch (error) {
      if (!(error instanceof AttriumError)) throw error;
      onUnavailable(error);
      response.status(503).json({ error: "Authorization is unavailable" });
    }
    return false;
  }

  return (request, response, next) => {
    admit(request, response).then(
      (isPermitted) => {
        if (isPermitted) next();
      },
      // Express takes a falsy value, "route" or "router" as leave to go on, so only an object is passed as it is.
      (error: unknown) => next(error instanceof Object ? error : new Error(String(error))),
    );
  };
}
