// The rules of examples/todo, in JavaScript. It replaces the policy.js that `attrium plugin new` writes.

import { Policy, Verdict } from "./attrium.js";

/** @import { Attributes, Request } from "./attrium.js" */

const OVERRIDING_ROLES = new Map([
  ["can_create_todo", "admin"],
  ["can_update_todo", "evil_genius"],
  ["can_delete_todo", "admin"],
]);

export class Rules extends Policy {
  describe() {
    return [
      { name: "can_read_user" },
      { name: "can_read_todos" },
      { name: "can_create_todo", subject: ["roles"] },
      { name: "can_update_todo", subject: ["roles", "email"], resource: ["ownerID"] },
      { name: "can_delete_todo", subject: ["roles", "email"], resource: ["ownerID"] },
    ];
  }

  /** @param {Request} request @param {Attributes} attributes */
  decide(request, attributes) {
    const { subject, action } = request;
    if (action === "can_read_user" || action === "can_read_todos") return Verdict.permit("everyone reads");
    const overridingRole = OVERRIDING_ROLES.get(action);
    if (overridingRole === undefined) return Verdict.abstain();
    const roles = attributes.get(subject, "roles", "string[]") ?? [];
    if (roles.includes(overridingRole)) return Verdict.permit(overridingRole);
    if (roles.includes("editor") && (action === "can_create_todo" || owns(request, attributes))) {
      return Verdict.permit("editor");
    }
    return Verdict.abstain();
  }
}

/** @param {Request} request @param {Attributes} attributes */
function owns({ subject, resource }, attributes) {
  const email = attributes.get(subject, "email", "string");
  return email !== undefined && email === attributes.get(resource, "ownerID", "string");
}
