// Makes the component whose file is the first argument: bundles the policy with its packages, and snapshots that.

import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

// @ts-ignore: `npm install` brings it.
import { componentize } from "@bytecodealliance/componentize-js";
// @ts-ignore: `npm install` brings it.
import { build } from "esbuild";
import { makeCalendars } from "./calendars.js";

/** Bundles component.js. An import that cannot be found, such as one of Node's own modules, ends the build. */
async function bundle() {
  const result = await build({
    entryPoints: ["component.js"],
    outfile: "bundle.js",
    write: false,
    bundle: true,
    format: "esm",
    platform: "browser",
    sourcemap: "external",
    external: ["attrium:*"],
    plugins: [{ name: "tables", setup: leaveTablesOut }],
  }).catch(() => process.exit(1));
  const [map, code] = result.outputFiles;
  return { code: code.text, map: new SourceMap(JSON.parse(map.text)) };
}

/** Has the bundle import the tables from files beside it. @param {any} bundler */
function leaveTablesOut(bundler) {
  const beside = (/** @type {{path: string}} */ { path }) => ({ path: `./${path.split(":")[1]}.js`, external: true });
  bundler.onResolve({ filter: /^attrium:(calendars|origins)$/ }, beside);
}

/**
 * The file and line that a place in the bundle came from.
 * @param {SourceMap} map @param {number} line @param {number} column
 */
function originOf(map, line, column) {
  const entry = /** @type {any} */ (map.findEntry(line - 1, column - 1));
  return entry.originalSource ? `${entry.originalSource}:${entry.originalLine + 1}` : "sdk/";
}

/**
 * For each line of the bundle, as JSON, the columns at which its origin changes.
 * @param {string} code @param {SourceMap} map
 */
function makeOrigins(code, map) {
  return code.split("\n").map((text, above) => {
    /** @type {[number, string][]} */
    const stretches = [];
    for (const { index } of text.matchAll(/\w+/g)) {
      const origin = originOf(map, above + 1, index + 1);
      if (origin !== stretches.at(-1)?.[1]) stretches.push([index + 1, origin]);
    }
    return JSON.stringify(stretches);
  });
}

const { code, map } = await bundle();
const folder = mkdtempSync(join(tmpdir(), "attrium-"));
try {
  writeFileSync(join(folder, "bundle.js"), code);
  writeFileSync(join(folder, "origins.js"), `export default ${JSON.stringify(makeOrigins(code, map))};`);
  writeFileSync(join(folder, "calendars.js"), `export default ${JSON.stringify(makeCalendars())};`);
  const { component } = await componentize({
    sourcePath: join(folder, "bundle.js"),
    witPath: resolve("wit"),
    worldName: "extended-policy",
    disableFeatures: ["stdio", "random", "clocks", "http", "fetch-event"],
  });
  writeFileSync(process.argv[2], component);
} catch (error) {
  const inBundle = /[^\s@]*bundle\.js:(\d+):(\d+)/g;
  console.error(String(error).replace(inBundle, (_, line, column) => originOf(map, Number(line), Number(column))));
  process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true });
}
