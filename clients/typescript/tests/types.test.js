// The installed package's types, as an application's compiler sees them.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { test } from "node:test";

import typescript from "typescript";

const APPLICATION = `
import { Client } from "attrium";
import { authorize } from "attrium/express";
import express from "express";

const client = new Client({ url: "http://127.0.0.1:8180", token: process.env.TOKEN });
const question = { subject: { type: "user", id: "ann" }, action: "view", resource: { type: "doc", id: "7" } };
const mayView = authorize<{ id: string }>(client, (request) => ({
  ...question,
  resource: { type: "doc", id: request.params.id },
}));
express().get("/docs/:id", mayView, (request, response) => {
  response.send(request.params.id);
});
const plan = await client.plan({ ...question, sql: { dialect: "postgres", columns: { id: "id" } } });
export const parameters: unknown[] = plan.sql.parameters;

if (client.decide(question)) console.log("the await is missing");
`;

test("an application compiles, but for its forgotten await", () => {
  writeFileSync("application.ts", APPLICATION);
  const options = { strict: true, skipLibCheck: true, module: typescript.ModuleKind.NodeNext, types: ["node"] };
  const problems = typescript.getPreEmitDiagnostics(typescript.createProgram(["application.ts"], options));
  assert.deepEqual(
    problems.map((problem) => problem.messageText),
    ["This condition will always return true since this 'Promise<boolean>' is always defined."],
  );
});
