// The middleware, in an Express application.

import assert from "node:assert/strict";
import { test } from "node:test";

import { Client } from "attrium";
import { authorize } from "attrium/express";
import express from "express";

import { API_TOKEN, listen, question, startAttrium, statusOf } from "./servers.js";

async function start(t) {
  const attrium = await startAttrium("serve", "stored");
  t.after(attrium.stop);
  const client = new Client({ url: attrium.url, token: API_TOKEN, timeoutMs: 1000 });
  const reached = [];
  const causes = [];
  const app = express().set("env", "test");
  const ask = async (request) => ({
    ...question(request.get("X-User"), "edit", `${request.params.type}/${request.params.id}`),
    context: { network: request.query.network },
  });
  const mayEdit = authorize(client, ask, { onUnavailable: (error) => causes.push(error.kind) });
  const failing = authorize(client, (request) => Promise.reject(request.query.reason));
  app.get("/edit/:type/:id", mayEdit);
  app.get("/failing", failing);
  app.use((request, response) => {
    reached.push(request.url);
    response.end();
  });
  const url = await listen(t, app);
  return { attrium, reached, causes, status: (user, path) => statusOf(url + path, { "X-User": user }) };
}

test("only a permit reaches the route", async (t) => {
  const { reached, status } = await start(t);
  assert.equal(await status("ann", "/edit/doc/plan"), 200);
  assert.equal(await status("bo", "/edit/doc/plan"), 403);
  assert.equal(await status("cy", "/edit/doc/notes"), 403);
  assert.equal(await status("ann", "/edit/doc/plan?network=blocked"), 403);
  assert.equal(await status("ann", "/failing"), 500);
  assert.equal(await status("ann", "/failing?reason=route"), 500);
  assert.deepEqual(reached, ["/edit/doc/plan"]);
});

test("no decision gives 503", async (t) => {
  const { attrium, reached, causes, status } = await start(t);
  assert.equal(await status("ann", "/edit/memo/broken"), 503);
  await attrium.pause();
  assert.equal(await status("ann", "/edit/doc/plan"), 503);
  await attrium.stop();
  assert.equal(await status("ann", "/edit/doc/plan"), 503);
  assert.deepEqual(causes, ["undecided", "timeout", "connection"]);
  assert.deepEqual(reached, []);
});
