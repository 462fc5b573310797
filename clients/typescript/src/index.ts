/**
 * A client for Attrium, the authorization sidecar.
 *
 * A call either gives what Attrium answered or rejects with an `AttriumError`. So a failure never looks like a
 * permit, an empty list or a finished write. Start reading at `Client`.
 */

export { Client } from "./client.js";
export { AttriumError, type ErrorKind } from "./errors.js";
export type * from "./model.js";
