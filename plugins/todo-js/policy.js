// The rules of examples/todo, in JavaScript, and a template that locks a todo for a user.
// It replaces the policy.js that `attrium plugin new` writes.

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
    if (locks(request, attributes).length > 0) return Verdict.deny("locked");
    const roles = attributes.get(subject, "roles", "string[]") ?? [];
    if (roles.includes(overridingRole)) return Verdict.permit(overridingRole);
    if (roles.includes("editor") && (action === "can_create_todo" || owns(request, attributes))) {
      return Verdict.permit("editor");
    }
    return Verdict.abstain();
  }

  templates() {
    return [{ name: "locked" }];
  }

  /** @param {Request} request @param {"subject" | "resource"} sought @param {Attributes} attributes */
  residual(request, sought, attributes) {
    const { subject, action } = request;
    if (sought === "subject" || !["can_update_todo", "can_delete_todo"].includes(action)) {
      return super.residual(request, sought, attributes);
    }
    const granted = { template: "locked", subject: "nested", resource: "nested" };
    const locked = { name: "locked", filter: { granted }, denies: true };
    const roles = attributes.get(subject, "roles", "string[]") ?? [];
    if (roles.some((role) => role === OVERRIDING_ROLES.get(action))) {
      return [locked, { name: "overriding role", filter: { all: [] } }];
    }
    const email = roles.includes("editor") ? attributes.get(subject, "email", "string") : undefined;
    if (email === undefined) return [locked];
    return [locked, { name: "editor", filter: { equals: { path: ["ownerID"], values: [email] } } }];
  }

  /** @param {Request} request @param {Attributes} attributes */
  explain(request, attributes) {
    const locking = OVERRIDING_ROLES.has(request.action) ? locks(request, attributes) : [];
    return locking.map(({ id }) => ({ rule: "locked", denies: true, grant: id }));
  }
}

/** @param {Request} request @param {Attributes} attributes */
function locks(request, attributes) {
  return attributes.grants(request).filter(({ template }) => template === "locked");
}

/** @param {Request} request @param {Attributes} attributes */
function owns({ subject, resource }, attributes) {
  const email = attributes.get(subject, "email", "string");
  return email !== undefined && email === attributes.get(resource, "ownerID", "string");
}
