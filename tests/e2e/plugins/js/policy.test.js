import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";

import { Attributes, Facts, Pending, PolicyError, Request } from "./attrium.js";
import { Rules } from "./policy.js";
import { makeCalendars } from "./sdk/calendars.js";
import { DATE_OPTIONS, HOUR_CYCLES, TIME_OPTIONS } from "./sdk/patterns.js";

const [a, b, c, d] = [..."abcd"].map((id) => ({ type: "group", id }));
const ring = new Facts().with(a, { parents: [b, c] }).with(c, { parents: [d] }).with(d, { parents: [a] });

test("outputs show in a native test", () => {
  new Rules().decide(new Request(a, "unless_banned", b), ring);
  assert.deepEqual(ring.takeOutputs(), { groups: 3 });
  assert.equal(ring.takeOutputs(), undefined);
});

test("a pending read is passed over and never taken for no", () => {
  let read = "";
  const attributes = new Attributes((entity, name) => {
    read += entity.id;
    if (entity.id === "b") throw new Pending();
    return ring.json(entity, name);
  });
  assert.throws(() => attributes.isIn(a, { type: "group", id: "other" }), Pending);
  assert.equal(read, "abcd");
  assert.ok(attributes.isIn(a, d));
});

test("parents that are no entities are an error", () => {
  assert.throws(() => new Facts().with(a, { parents: [{ id: "b" }] }).isIn(a, b), PolicyError);
});

test("dates are formatted as Node formats them, or not at all", async () => {
  const NodeFormat = Intl.DateTimeFormat;
  const calendars = makeCalendars();
  const source = readFileSync("sdk/intl.js", "utf8");
  const tables = `const tables = ${JSON.stringify(calendars)};`;
  writeFileSync("sdk/intl-in-node.js", source.replace('import tables from "attrium:calendars";', tables));
  await import("./sdk/intl-in-node.js");

  let seed = 1;
  const random = (count) => (seed = (seed * 48271) % 2147483647) % count;
  const pick = (values) => values[random(values.length)];
  const zones = ["UTC", "America/New_York", "Europe/Berlin", "Asia/Kolkata", "Australia/Lord_Howe"];
  const choices = Object.entries({ ...DATE_OPTIONS, ...TIME_OPTIONS, ...HOUR_CYCLES });
  let compared = 0;
  for (let round = 0; round < 5000; round++) {
    const locale = pick(Object.keys(calendars.locales));
    const chosen = choices.filter(() => random(2)).map(([name, values]) => [name, pick(values)]);
    const options = { ...Object.fromEntries(chosen), timeZone: pick(zones) };
    if (options.era && !options.year) continue;
    const time = random(2_100_000_000) * 1000;
    const [ours, nodes] = [Intl.DateTimeFormat, NodeFormat].map((Format) => new Format(locale, options));
    assert.equal(ours.format(time), nodes.format(time), `${locale} ${JSON.stringify(options)} ${time}`);
    assert.deepEqual(ours.formatToParts(time), nodes.formatToParts(time));
    compared++;
  }
  assert.ok(compared > 3000);
  assert.throws(() => new Date(0).toLocaleString("de-DE"), /not for de-de/);
  assert.throws(() => new Date(0).toLocaleString("en", { timeStyle: "short" }), /timeStyle/);
  assert.throws(() => new Date("2100-07-01").toLocaleString("en", { timeZone: "Europe/Berlin" }), /until 2100/);
});
