// The calls, against the real binary.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync } from "node:fs";
import path from "node:path";
import { after, before, describe, test } from "node:test";

import { Client } from "attrium";

import { ADMIN_TOKEN, API_TOKEN, FIXTURES, SYNC_TOKEN, question, startAttrium } from "./servers.js";

const PERMITTED = question("ann", "edit", "doc/plan");
const DENIED = question("bo", "edit", "doc/plan");
const BROKEN = question("ann", "view", "memo/broken");
const ANNS_DOCS = question("ann", "edit", "doc");
const SQL = {
  dialect: "postgres",
  columns: { id: "id", level: { column: "level", kind: "integer" }, owner: { column: "owner", type: "user" } },
};

function psql(statement) {
  const options = ["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--command", statement];
  return execFileSync(process.env.PSQL, [...options, process.env.APP_DATABASE_URL], { encoding: "utf8" });
}

describe("with an authority and a sidecar", () => {
  let authority;
  let sidecar;
  let client;

  before(async () => {
    authority = await startAttrium("authority", "stored");
    sidecar = await startAttrium("serve", "stored", { extra: ["--authority", authority.url] });
    client = new Client({
      url: sidecar.url,
      token: API_TOKEN,
      authorityUrl: authority.url,
      authorityToken: ADMIN_TOKEN,
    });
  });

  after(async () => {
    await sidecar?.stop();
    await authority?.stop();
  });

  test("a decision is a plain boolean", async () => {
    assert.equal(await client.decide(PERMITTED), true);
    assert.equal(await client.decide(DENIED), false);
  });

  test("a forbid fires on attributes, properties and context", async () => {
    for (const [rule, change] of [
      ["suspended", question("cy", "edit", "doc/notes")],
      ["suspended", { subject: { type: "user", id: "ann", properties: { suspended: true } } }],
      ["too-secret", { resource: { type: "doc", id: "plan", properties: { level: 4 } } }],
      ["blocked-network", { context: { network: "blocked" } }],
      ["no-bulk", { action: { name: "edit", properties: { bulk: true } } }],
    ]) {
      const fired = [];
      const onContext = (context) => fired.push(context.rules.some((found) => found.rule === rule && found.holds));
      assert.equal(await client.decide({ ...PERMITTED, ...change }, { explain: true, onContext }), false);
      assert.deepEqual(await client.batch([{ ...PERMITTED, ...change }], { explain: true, onContext }), [false]);
      assert.deepEqual(fired, [true, true], rule);
    }
  });

  test("a fault is an error with its cause", async () => {
    await assert.rejects(client.decide(BROKEN), { kind: "undecided", httpStatus: 500, fault: "error" });
    await assert.rejects(client.batch([PERMITTED, BROKEN]), { kind: "undecided", partial: [true, false] });
  });

  test("a batch keeps its order", async () => {
    assert.deepEqual(await client.batch([DENIED, PERMITTED, PERMITTED]), [false, true, true]);
    assert.deepEqual(await client.batch([]), []);
  });

  test("searches find resources, subjects and actions", async () => {
    assert.deepEqual(await client.searchResources(ANNS_DOCS), [{ type: "doc", id: "plan" }]);
    assert.deepEqual(await client.searchResources({ ...ANNS_DOCS, context: { network: "blocked" } }), []);
    const actions = await client.searchActions({ subject: PERMITTED.subject, resource: PERMITTED.resource });
    assert.deepEqual(actions.sort(), ["edit", "view"]);
    const viewers = await client.searchSubjects(question(undefined, "view", "doc/plan"), { explain: true });
    const reasons = viewers.map(({ id, rules }) => `${id}: ${rules[0].grant ?? rules[0].rule}`);
    assert.deepEqual(reasons, ["ann: owners", "bo: plan-for-design"]);
  });

  test("a search follows its pages", async () => {
    const pages = Array.from({ length: 1100 }, (_, number) => ({ type: "page", id: String(1000 + number) }));
    await client.transact(pages.map((page) => ({ ...page, put: { owner: PERMITTED.subject } })));
    assert.deepEqual(await client.searchResources(question("ann", "view", "page"), { timeoutMs: 60_000 }), pages);
  });

  test("a search with an undecided candidate is an error", async () => {
    const expected = { kind: "undecided", partial: [{ type: "memo", id: "sound" }] };
    await assert.rejects(client.searchResources(question("ann", "view", "memo")), expected);
  });

  test("a plan filters rows", async () => {
    const { sql } = await client.plan({ ...ANNS_DOCS, sql: SQL });
    const rows = "(VALUES ('mine', 'ann', NULL), ('secret', 'ann', 5), ('other', 'cy', 1)) docs (id, owner, level)";
    const values = sql.parameters.map((value) => `'${value}'`).join();
    assert.equal(psql(`PREPARE q AS SELECT id FROM ${rows} WHERE ${sql.where}; EXECUTE q (${values})`), "mine\n");
    const plan = await client.plan({ ...question("cy", "edit", "doc"), references: { owner: "user" } });
    assert.deepEqual(plan, { filter: { kind: "KIND_ALWAYS_DENIED" } });
  });

  test("a plan that lacks a column, or that JavaScript would round, is an error", async () => {
    const sql = { dialect: "postgres", columns: { id: "id" } };
    await assert.rejects(client.plan({ ...ANNS_DOCS, sql }), { kind: "status", httpStatus: 422 });
    const withSerial = { ...SQL, columns: { ...SQL.columns, serial: "serial" } };
    await assert.rejects(client.plan({ ...question("ann", "audit", "ledger"), sql: withSerial }), /would round/);
  });

  test("a repeated share does not undo its revocation", async () => {
    const resource = { type: "sheet", id: 'ü/../?#"' };
    const view = { ...DENIED, action: "view", resource };
    const share = [{ grant: "sheet-for-bo", put: { template: "viewer", principal: "user/bo", resource } }];
    const version = await client.transact(share, { idempotencyKey: "share 1" });
    assert.equal(await client.decide(view), true);
    assert.ok((await client.transact([{ grant: "sheet-for-bo", delete: true }])) > version);
    await client.transact(share, { idempotencyKey: "share 1" });
    assert.equal(await client.decide(view), false);
  });

  test("a refused write, sync or token is an error", async () => {
    const writes = [{ type: "user", id: "nobody", if_match: "*" }];
    await assert.rejects(client.transact(writes), { httpStatus: 412, message: /writes\[0\]/ });
    await assert.rejects(client.sync("unknown"), { httpStatus: 404 });
    await assert.rejects(new Client({ url: sidecar.url, token: "wrong" }).decide(PERMITTED), { httpStatus: 401 });
  });
});

async function assertEveryCallFails(client, kind) {
  const calls = [
    client.decide(PERMITTED),
    client.batch([PERMITTED]),
    client.searchResources(ANNS_DOCS),
    client.searchSubjects(PERMITTED),
    client.searchActions(PERMITTED),
    client.plan({ ...ANNS_DOCS, sql: SQL }),
    client.transact([{ type: "user", id: "di", put: {} }]),
    client.sync("app"),
  ];
  await Promise.all(calls.map((call) => assert.rejects(call, { name: "AttriumError", kind })));
}

test("every call to a paused server times out, and no late answer is used", async (t) => {
  const server = await startAttrium("serve", "stored");
  t.after(server.stop);
  const client = new Client({ url: server.url, token: API_TOKEN, timeoutMs: 100, authorityTimeoutMs: 100 });
  assert.equal(await client.decide(PERMITTED, { timeoutMs: 30_000 }), true);
  await server.pause();
  const began = Date.now();
  await assertEveryCallFails(client, "timeout");
  assert.ok(Date.now() - began < 4000);
  server.resume();
  assert.equal(await client.decide(DENIED, { timeoutMs: 30_000 }), false);
});

test("every call to a stopped server fails until it is back", async (t) => {
  const server = await startAttrium("serve", "stored");
  t.after(server.stop);
  const client = new Client({ url: server.url, token: API_TOKEN });
  assert.equal(await client.decide(PERMITTED), true);
  await server.stop();
  await assertEveryCallFails(client, "connection");
  const restarted = await startAttrium("serve", "stored", { port: server.port });
  t.after(restarted.stop);
  assert.equal(await client.decide(PERMITTED), true);
});

test("a certificate must be trusted", async (t) => {
  const project = path.resolve("with-tls");
  cpSync(path.join(FIXTURES, "stored"), project, { recursive: true });
  execFileSync(path.join(FIXTURES, "add-tls"), [project], { stdio: "pipe" });
  const server = await startAttrium("serve", project);
  t.after(server.stop);
  const options = { url: server.url, token: API_TOKEN };
  const ca = readFileSync(path.join(project, "certificate.pem"), "utf8");
  assert.equal(await new Client({ ...options, ca }).decide(PERMITTED), true);
  await assert.rejects(new Client(options).decide(PERMITTED), { kind: "connection", message: /certificate/ });
});

test("a commit is in force when sync returns", async (t) => {
  psql("CREATE TABLE users (id text PRIMARY KEY, suspended boolean); INSERT INTO users VALUES ('ann', false)");
  const server = await startAttrium("serve", "followed");
  t.after(server.stop);
  const client = new Client({ url: server.url, token: API_TOKEN, authorityToken: SYNC_TOKEN });
  for (let round = 0; round < 10; round++) {
    const suspended = round % 2 === 0;
    psql(`UPDATE users SET suspended = ${suspended}`);
    await client.sync("app");
    assert.equal(await client.decide(PERMITTED), !suspended);
  }
  await assert.rejects(new Client({ url: server.url }).sync("app"), { httpStatus: 401 });
});
