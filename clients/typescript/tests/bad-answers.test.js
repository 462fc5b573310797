// What the client makes of a server that misbehaves, and of bad arguments.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import http from "node:http";
import { test } from "node:test";
import { inspect } from "node:util";

import { Client } from "attrium";

import { FIXTURES, question, response, startStandIn } from "./servers.js";

const PERMIT = '{"decision": true}';
const TOKEN = "a-token-that-must-stay-secret";
const QUESTION = question("ann", "view", "doc/plan");

async function start(t) {
  const server = await startStandIn(t, response(PERMIT));
  const client = new Client({ url: server.url, token: TOKEN, authorityToken: "for-the-authority" });
  return { server, client };
}

test("malformed answers are errors", async (t) => {
  const { server, client } = await start(t);
  assert.equal(await client.decide(QUESTION), true);
  const calls = {
    decide: () => client.decide(QUESTION),
    "batch of two": () => client.batch([QUESTION, QUESTION]),
    search: () => client.searchResources(QUESTION),
    "plan with SQL": () => client.plan({ ...QUESTION, sql: { dialect: "sqlite", columns: { id: "id" } } }),
    transact: () => client.transact([]),
  };
  const bodies = JSON.parse(readFileSync(`${FIXTURES}/bad-answers.json`));
  for (const [name, call] of Object.entries(calls)) {
    for (const body of bodies[name]) {
      server.pieces = [response(body)];
      await assert.rejects(call, { kind: "malformed" }, `${name}: ${body}`);
    }
  }
});

test("only the documented status counts", async (t) => {
  const { server, client } = await start(t);
  await assert.rejects(client.sync("app"), { kind: "status" });
  for (const status of ["201 Created", "403 Forbidden", "500 Error"]) {
    server.pieces = [response(PERMIT, status)];
    await assert.rejects(client.decide(QUESTION), { kind: "status" });
  }
});

test("an answer that is cut short or leaves HTTP is an error", async (t) => {
  const { server, client } = await start(t);
  const upgrade = "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: other\r\n\r\n";
  for (const piece of ["", "HTTP/1.1 200", response(`${PERMIT} `).slice(0, -1), upgrade]) {
    server.pieces = [piece];
    await assert.rejects(client.decide(QUESTION), { kind: "connection" }, piece);
  }
});

test("a withheld value is a denial", async (t) => {
  const { server, client } = await start(t);
  const error = { status: 403, cause: "withheld", message: "no consent", consent_url: "/consent" };
  server.pieces = [response(JSON.stringify({ decision: false, context: { error } }))];
  const contexts = [];
  assert.equal(await client.decide(QUESTION, { onContext: (context) => contexts.push(context) }), false);
  assert.deepEqual(contexts, [{ error }]);
});

test("the time-out covers a trickle and endless pages", async (t) => {
  const { server, client } = await start(t);
  server.delayMs = 20;
  for (const head of [response(PERMIT + " ".repeat(50)).trimEnd(), `HTTP/1.1 200 OK\r\n\r\n${PERMIT}`]) {
    server.pieces = [head, ..." ".repeat(50)];
    await assert.rejects(client.decide(QUESTION, { timeoutMs: 200 }), { kind: "timeout" });
  }
  server.pieces = [response('{"results": [], "page": {"next_token": "more"}}')];
  await assert.rejects(client.searchActions(QUESTION, { timeoutMs: 200 }), { kind: "timeout" });
});

test("no redirect is followed, and the process's agent, which may be a proxy's, is not used", async (t) => {
  const { server, client } = await start(t);
  const elsewhere = await startStandIn(t, response(PERMIT));
  const globalAgent = t.mock.method(http.globalAgent, "addRequest");
  server.pieces = [response("", "307 Moved", `Location: ${elsewhere.url}\r\n`)];
  await assert.rejects(client.decide(QUESTION), { httpStatus: 307 });
  assert.deepEqual(elsewhere.requests, []);
  assert.equal(globalAgent.mock.callCount(), 0);
});

test("a token is in no error or inspection", async (t) => {
  const { server, client } = await start(t);
  const hidesToken = (value) => !inspect(value, { depth: null, showHidden: true }).includes(TOKEN);
  assert.ok(hidesToken(client));
  for (const echo of [response(TOKEN, "401 No"), response(TOKEN), `${TOKEN}\r\n\r\n`]) {
    server.pieces = [echo];
    await assert.rejects(client.decide(QUESTION), hidesToken);
  }
  assert.throws(() => new Client({ url: server.url, token: `${TOKEN}\n` }), hidesToken);
  assert.throws(() => new Client({ url: `http://me:${TOKEN}@127.0.0.1` }), hidesToken);
});

test("a name stays one segment, and each side gets its own token", async (t) => {
  const { server, client } = await start(t);
  await client.decide(QUESTION);
  server.pieces = [response("", "204 No Content")];
  await client.sync("../a b?c#ü%");
  await new Client({ url: `${server.url}/prefix/`, token: TOKEN }).sync("app");
  assert.deepEqual(server.requests, [
    ["/access/v1/evaluation", `Bearer ${TOKEN}`],
    ["/v1/sources/..%2Fa%20b%3Fc%23%C3%BC%25/sync", "Bearer for-the-authority"],
    ["/prefix/v1/sources/app/sync", undefined],
  ]);
});

test("bad arguments send nothing", async (t) => {
  const { server, client } = await start(t);
  for (const source of ["", ".", ".."]) await assert.rejects(client.sync(source), TypeError);
  for (const idempotencyKey of ["", "a\r\nX-Other: b"]) {
    await assert.rejects(client.transact([], { idempotencyKey }), TypeError);
  }
  for (const timeoutMs of [0, Infinity, NaN]) {
    await assert.rejects(client.decide(QUESTION, { timeoutMs }), RangeError);
  }
  for (const risk of [NaN, new Set(["high"]), Promise.resolve(9), () => 9, new Date(NaN)]) {
    await assert.rejects(client.decide({ ...QUESTION, context: { risk } }), TypeError);
  }
  await assert.rejects(client.decide({ ...QUESTION, context: Promise.resolve({}) }), TypeError);
  assert.deepEqual(server.requests, []);
});
