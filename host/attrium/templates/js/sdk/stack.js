// Turns places in the bundle back into the author's files and lines.

// @ts-expect-error: build.js makes this module.
import origins from "attrium:origins";

/** The files that join a policy to the sidecar, which an author has no need to see in a stack. */
const SDK_FILE = /^(component\.js|sdk\/)/;

/** The frames of an error's stack, innermost first. @param {any} error */
export function framesOf(error) {
  const frames = [];
  for (const [, name, line, column] of String(error?.stack).matchAll(/^(.*)@.*\bbundle\.js:(\d+):(\d+)$/gm)) {
    /** @type {[number, string][]} */
    const stretches = JSON.parse(origins[Number(line) - 1] ?? "[]");
    const stretch = stretches.filter(([start]) => start <= Number(column)).at(-1) ?? stretches[0];
    if (stretch && !SDK_FILE.test(stretch[1])) frames.push({ name, place: stretch[1] });
  }
  return frames;
}

/** An error's class, message and stack. @param {Error} error */
export function describeError(error) {
  const frames = framesOf(error).map(({ name, place }) => `    at ${name ? `${name} (${place})` : place}`);
  const cause = error.cause instanceof Error ? [`caused by ${error.cause}`] : [];
  return [`${error.constructor.name}: ${error.message}`, ...frames, ...cause].join("\n");
}
