/** What went wrong. "undecided" means that a fault kept Attrium from deciding something. */
export type ErrorKind = "timeout" | "connection" | "status" | "malformed" | "undecided";

interface Details {
  status?: number;
  fault?: string;
  partial?: readonly unknown[];
}

/** A call got no complete answer. A transaction that ends so may still have been made. */
export class AttriumError extends Error {
  override readonly name = "AttriumError";
  readonly kind: ErrorKind;
  /** The HTTP status for the kind "status", and the fault's status for "undecided". */
  readonly httpStatus: number | undefined;
  /** For "undecided", the first fault's cause, such as "unavailable". */
  readonly fault: string | undefined;
  /** For "undecided", a batch's decisions or the results that a search did find. */
  readonly partial: readonly unknown[];

  constructor(kind: ErrorKind, message: string, details: Details = {}) {
    super(message);
    this.kind = kind;
    // Express answers with an uncaught error's `status`, so that name would pass Attrium's 401 on to the user.
    this.httpStatus = details.status;
    this.fault = details.fault;
    this.partial = details.partial ?? [];
  }
}
