// The real binary, and a stand-in that gives the answers that the binary never would.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import http from "node:http";
import { tmpdir } from "node:os";
import path from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

export const FIXTURES = process.env.FIXTURES;
export const API_TOKEN = "api-token-of-the-client-tests";
export const ADMIN_TOKEN = "admin-token-of-the-client-tests";
export const SYNC_TOKEN = "sync-token-of-the-client-tests";

/** A question about a resource that is written like "doc/plan". */
export function question(user, action, resource) {
  const [type, id] = resource.split("/");
  return { subject: { type: "user", id: user }, action, resource: { type, id } };
}

export async function statusOf(url, headers = {}) {
  const [answer] = await once(http.get(url, { headers, agent: false }), "response");
  await text(answer);
  return answer.statusCode;
}

/** Starts a process of the binary, and waits until it is ready. */
export async function startAttrium(command, project, { extra = [], port = 0 } = {}) {
  const state = mkdtempSync(path.join(tmpdir(), "attrium-"));
  const env = {
    ...process.env,
    ATTRIUM_API_TOKEN: API_TOKEN,
    ATTRIUM_ADMIN_TOKEN: ADMIN_TOKEN,
    ATTRIUM_SIDECAR_TOKEN: "sidecar-token-of-the-client-tests",
    APP_SYNC_TOKEN: SYNC_TOKEN,
  };
  const words = [command, path.resolve(FIXTURES, project), "--state", state, "--listen", `127.0.0.1:${port}`];
  const child = spawn(process.env.ATTRIUM, [...words, ...extra], { env });
  const closed = once(child, "close");
  let said = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (said += chunk));

  async function stop() {
    child.kill("SIGKILL");
    await closed;
    rmSync(state, { recursive: true, force: true });
  }

  async function pause() {
    child.kill("SIGSTOP");
    // The signal takes a moment to reach every thread.
    await sleep(100);
  }

  const deadline = Date.now() + 120_000;
  while (child.exitCode === null && Date.now() < deadline) {
    const [, url, boundPort] = /listening on (https?:\/\/[\d.]+:(\d+))\D/.exec(said) ?? [];
    if (url && (url.startsWith("https") || (await statusOf(`${url}/readyz`)) === 200)) {
      return { url, port: boundPort, stop, pause, resume: () => child.kill("SIGCONT") };
    }
    await sleep(20);
  }
  await stop();
  throw new Error(`attrium did not start:\n${said}`);
}

/** Serves on a free port until the test ends, and gives the URL. */
export async function listen(test, handler) {
  const server = http.createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  test.after(() => {
    server.close();
    server.closeAllConnections();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

export function response(body, status = "200 OK", headers = "") {
  return `HTTP/1.1 ${status}\r\n${headers}Content-Length: ${body.length}\r\n\r\n${body}`;
}

/** Answers each request with `pieces`, `delayMs` apart, and keeps the requests. */
export async function startStandIn(test, ...pieces) {
  const standIn = { pieces, delayMs: 0, requests: [] };
  standIn.url = await listen(test, async (request) => {
    await text(request);
    standIn.requests.push([request.url, request.headers.authorization]);
    for (const piece of standIn.pieces) {
      await sleep(standIn.delayMs);
      request.socket.write(piece.replace("\r\n", "\r\nConnection: close\r\n"));
    }
    request.socket.end();
  });
  return standIn;
}
