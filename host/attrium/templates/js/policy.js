// An owner may read their document, an admin any, and a suspended user none.

import { Policy, Verdict } from "./attrium.js";

/** @import { Attributes, Request } from "./attrium.js" */

export class Rules extends Policy {
  describe() {
    return [{ name: "read", subject: ["roles", "suspended"], resource: ["owner"] }];
  }

  /** @param {Request} request @param {Attributes} attributes */
  decide({ subject, action, resource }, attributes) {
    if (action !== "read") return Verdict.abstain();
    if (attributes.get(subject, "suspended", "boolean")) return Verdict.deny("is suspended");
    if (attributes.holds(subject, "roles", "contains", "admin")) return Verdict.permit("is an admin");
    const owner = attributes.get(resource, "owner", "string");
    return owner === subject.id ? Verdict.permit("owns the document") : Verdict.abstain();
  }
}
