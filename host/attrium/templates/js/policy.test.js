import assert from "node:assert/strict";
import { test } from "node:test";

import { Facts, PolicyError, Request } from "./attrium.js";
import { Rules } from "./policy.js";

/** @param {object} ann @param {object} document */
function effect(ann, document, action = "read") {
  const request = new Request({ type: "user", id: "ann" }, action, { type: "document", id: "1" });
  const facts = new Facts().with(request.subject, ann).with(request.resource, document);
  return new Rules().decide(request, facts).effect;
}

test("an owner reads only their own document", () => {
  assert.equal(effect({}, { owner: "ann" }), "permit");
  assert.equal(effect({}, { owner: "bo" }), "abstain");
});

test("an admin reads any document", () => {
  assert.equal(effect({ roles: ["admin"] }, { owner: "bo" }), "permit");
});

test("a suspended user reads none", () => {
  assert.equal(effect({ roles: ["admin"], suspended: true }, { owner: "ann" }), "deny");
});

test("other actions are left to other policies", () => {
  assert.equal(effect({}, { owner: "ann" }, "delete"), "abstain");
});

test("a value of the wrong type is an error", () => {
  assert.throws(() => effect({ suspended: "no" }, { owner: "ann" }), PolicyError);
});
