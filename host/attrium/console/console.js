// Signs in, polls the server, and fills the page. All that the server says goes in as text.

/* global AbortSignal, document, fetch, location, sessionStorage, setTimeout */

import {
  Timeline, chartsFor, clock, count, duration, field, fill, find, make, percent, total, write,
} from "./charts.js";
import { propose, startForm, verdict } from "./explain.js";

/**
 * @typedef {object} Decision
 * @property {number} time
 * @property {string} subject
 * @property {string} action
 * @property {string} resource
 * @property {boolean} permit
 * @property {string | null} fault
 * @property {number} micros
 * @property {string[]} [reasons] the shadow's, in a disagreement
 *
 * @typedef {object} State
 * @property {string[]} roles
 * @property {string} release
 * @property {number} time
 * @property {string | null} not_ready
 * @property {import("./charts.js").Metrics} metrics
 * @property {Decision[]} decisions
 * @property {Decision[]} disagreements
 * @property {{id: number, consumer: string, region?: string, lease_millis: number}[]} sidecars
 * @property {number} lease_millis
 */

const TOKEN_KEY = "attrium-admin-token";
const POLL_MILLIS = 1000;
const STATE_TIMEOUT_MILLIS = 5000;
const TRY_TIMEOUT_MILLIS = 30_000;
const TONES = ["green", "blue", "violet"];

/** The server does not take the token. */
class Refused extends Error {}

/**
 * Gives the text of a route's answer, or throws an error that can be shown.
 * @param {string} token
 * @param {string} route
 * @param {string} [body]
 */
async function call(token, route, body) {
  if (/[^ -~]/.test(token)) throw new Refused();
  let response, text;
  try {
    response = await fetch(`console/${route}`, {
      method: body ? "POST" : "GET",
      headers: { Authorization: `Bearer ${token}`, ...(body && { "Content-Type": "application/json" }) },
      body,
      cache: "no-store",
      signal: AbortSignal.timeout(body ? TRY_TIMEOUT_MILLIS : STATE_TIMEOUT_MILLIS),
    });
    text = await response.text();
  } catch {
    throw new Error("The server cannot be reached.");
  }
  if (response.ok) return text;
  if (response.status === 401) throw new Refused();
  // A proxy's error page is no use as text.
  const cause = response.headers.get("Content-Type")?.includes("html") ? response.statusText : text.trim();
  throw new Error(`The server answered ${response.status}${cause ? `: ${cause.slice(0, 500)}` : "."}`);
}

/** @param {unknown} error */
function describe(error) {
  if (error instanceof Refused) return "That is not this server's admin token.";
  return error instanceof Error ? error.message : String(error);
}

/**
 * A browser may forbid storage. Then a reload asks for the token again.
 * @returns {Storage | undefined}
 */
function storage() {
  try {
    return sessionStorage;
  } catch {
    return undefined;
  }
}

/** @param {string} message */
function signOut(message) {
  storage()?.removeItem(TOKEN_KEY);
  find("board").replaceChildren();
  find("door").hidden = false;
  write(find("refusal"), message);
  document.title = "Attrium";
  field("token").focus();
}

/** @param {SubmitEvent} event */
async function signIn(event) {
  event.preventDefault();
  const token = field("token").value.trim();
  write(find("refusal"), "");
  try {
    await call(token, "state");
  } catch (error) {
    write(find("refusal"), describe(error));
    field("token").select();
    return;
  }
  field("token").value = "";
  storage()?.setItem(TOKEN_KEY, token);
  await watch(token);
}

/**
 * Shows the board, and polls for as long as it is on the page.
 * @param {string} token
 */
async function watch(token) {
  const template = /** @type {HTMLTemplateElement} */ (find("board-template"));
  find("board").replaceChildren(template.content.cloneNode(true));
  find("door").hidden = true;
  find("sign-out").addEventListener("click", () => signOut(""));
  startForm((body) => call(token, "try", body).catch((error) => Promise.reject(new Error(describe(error)))));
  const board = new Board();
  while (board.isOpen) {
    const due = new Promise((resolve) => setTimeout(resolve, POLL_MILLIS));
    try {
      const state = JSON.parse(await call(token, "state"));
      if (board.isOpen) board.show(state);
    } catch (error) {
      if (!board.isOpen) return;
      if (error instanceof Refused) return signOut("The server no longer takes that token. Sign in again.");
      board.fail(describe(error));
    }
    await due;
    while (document.hidden) {
      await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    }
  }
}

class Board {
  #panels = find("panels");
  #timeline = new Timeline();
  #charts = /** @type {import("./charts.js").Chart[]} */ ([]);
  #roles = "";
  #isPaused = false;
  #live = new Decisions(find("decisions"), ({ micros }) => make("td", "number muted", duration(micros / 1e6)));
  #shadow = new Decisions(find("disagreements"), ({ permit, reasons = [] }) =>
    cut("shadow", reasons.join("; "), verdict(!permit), " "),
  );

  constructor() {
    find("span").addEventListener("change", () => this.#draw());
    find("pause").addEventListener("click", () => {
      this.#isPaused = !this.#isPaused;
      write(find("pause"), this.#isPaused ? "Resume" : "Pause");
      this.#annotate();
    });
  }

  get isOpen() {
    return this.#panels.isConnected;
  }

  /** @param {State} state */
  show(state) {
    const { roles, metrics } = state;
    if (this.#roles !== roles.join()) {
      this.#roles = roles.join();
      this.#charts = chartsFor(roles);
      find("charts").replaceChildren(...this.#charts.map(({ element }) => element));
      find("deciding").hidden = find("reads-card").hidden = !roles.includes("sidecar");
      find("strategies-card").hidden = !roles.includes("authority") && !roles.includes("relay");
    }
    // An authority within a sidecar serves that sidecar alone, and gives it no lease to speak of.
    find("fleet").hidden = roles.includes("sidecar") && state.sidecars.length === 0;
    this.#panels.hidden = false;
    this.#panels.classList.remove("outdated");
    write(find("process"), `${roles.join(" and ")} · ${location.host} · ${state.release}`);
    if (state.not_ready) announce("orange", "! Not ready", warnings(state));
    else announce("green", "✓ Ready", warnings(state));

    this.#timeline.add(state.time, metrics);
    this.#draw();
    if (!this.#isPaused) this.#live.show(state.decisions);
    this.#annotate();
    this.#shadow.show(state.disagreements);
    showShadow(state);
    showMix("reads", metrics, "attrium_cache_reads_total", "result", ["hit", "validated", "miss"]);
    showMix("strategies", metrics, "attrium_strategy_choices_total", "strategy", ["push", "invalidate", "validate"]);
    showSidecars(state);
    showPlugins(metrics);
  }

  /** @param {string} cause */
  fail(cause) {
    this.#timeline.interrupt();
    this.#panels.classList.add("outdated");
    const since = this.#timeline.now ? ` What is shown is from ${clock(this.#timeline.now)}.` : "";
    announce("red", "✕ No contact", [`${cause.replace(/\.?$/, ".")}${since} The console keeps trying.`]);
  }

  #draw() {
    for (const chart of this.#charts) chart.draw(this.#timeline, Number(field("span").value));
  }

  #annotate() {
    const running = this.#live.isHeld ? "held while you pick" : "pick one to try it";
    write(find("live-note"), this.#isPaused ? "paused" : running);
  }
}

/** A list of decisions. It is one stop for the Tab key, and the arrow keys move within it. */
class Decisions {
  #body;
  #lastCell;
  #isPointedAt = false;
  #shown = "";

  /**
   * @param {HTMLElement} body
   * @param {(decision: Decision) => HTMLElement} lastCell
   */
  constructor(body, lastCell) {
    this.#body = body;
    this.#lastCell = lastCell;
    body.addEventListener("pointerenter", () => (this.#isPointedAt = true));
    body.addEventListener("pointerleave", () => (this.#isPointedAt = false));
    body.addEventListener("keydown", (event) => {
      if (event.key !== "ArrowDown" && event.key !== "ArrowUp") return;
      event.preventDefault();
      const row = document.activeElement?.closest("tr");
      const next = event.key === "ArrowDown" ? row?.nextElementSibling : row?.previousElementSibling;
      next?.querySelector("button")?.focus();
    });
  }

  /** Rows must not move under someone who is about to pick one. */
  get isHeld() {
    return this.#isPointedAt || this.#body.matches(":focus-within");
  }

  /** @param {Decision[]} decisions */
  show(decisions) {
    const json = JSON.stringify(decisions);
    if (this.isHeld || json === this.#shown) return;
    this.#shown = json;
    const rows = decisions.map((decision, index) => {
      const { time, permit, fault, subject, action, resource } = decision;
      const button = make("button", "pick", clock(time));
      button.tabIndex = index === 0 ? 0 : -1;
      button.ariaLabel = `${clock(time)}: try ${subject} ${action} ${resource}`;
      const parties = [subject, action, resource].map((text) => cut("party", text));
      const answer = make("td", "", verdict(permit, fault));
      const row = make("tr", "", make("td", "", button), answer, ...parties, this.#lastCell(decision));
      row.addEventListener("click", () => propose(decision));
      return row;
    });
    this.#body.replaceChildren(...rows);
  }
}

/**
 * A cell whose text may be cut short, and is whole in its tooltip.
 * @param {string} className
 * @param {string} text
 * @param {...(Node | string)} before
 */
function cut(className, text, ...before) {
  return Object.assign(make("td", className, ...before, text), { title: text });
}

/**
 * @param {string} tone
 * @param {string} status
 * @param {string[]} notices
 */
function announce(tone, status, notices) {
  find("status").className = `verdict ${tone}`;
  write(find("status"), status);
  fill(find("notices"), notices.map((notice) => make("p", "notice", notice)));
  document.title = `${tone === "green" ? "" : `${status} · `}Attrium · ${location.host}`;
}

/** @param {State} state */
function warnings({ not_ready, metrics }) {
  const broken = (metrics.attrium_plugin_broken ?? []).filter(({ value }) => value > 0);
  return [
    not_ready ? `Not ready: ${not_ready}` : "",
    ...broken.map(
      ({ labels }) =>
        `The ${labels.kind} files on disk were refused, so the last good ones stay in force. The server logs why.`,
    ),
    total(metrics, "attrium_log_blocked") > 0 ? "The decision log cannot be written." : "",
    total(metrics, "attrium_dry_run") > 0 ? "This is a dry run: denied requests still reach the service." : "",
  ].filter(Boolean);
}

/** @param {State} state */
function showShadow({ metrics, disagreements }) {
  const name = "attrium_shadow_decisions_total";
  find("shadow").hidden = disagreements.length === 0 && total(metrics, name) === 0;
  const counts = ["agreed", "would_permit", "would_deny", "skipped"].map(
    (result) => `${count(total(metrics, name, { result }))} ${result.replace("_", " ")}`,
  );
  write(find("shadow-note"), counts.join(" · "));
}

/**
 * @param {string} tone
 * @param {number} share
 */
function segment(tone, share) {
  const element = make("i", `swatch ${tone}`);
  element.style.width = `${(100 * share).toFixed(1)}%`;
  return element;
}

/**
 * Shows, for each attribute set, how a counter divides among the values of one label.
 * @param {string} id
 * @param {import("./charts.js").Metrics} metrics
 * @param {string} name
 * @param {string} label
 * @param {string[]} kinds
 */
function showMix(id, metrics, name, label, kinds) {
  fill(find(`${id}-key`), kinds.map((kind, index) => make("span", "", make("i", `swatch ${TONES[index]}`), kind)));
  const sets = new Set((metrics[name] ?? []).filter(({ value }) => value > 0).map(({ labels }) => labels.set));
  const rows = [...sets].sort().map((set) => {
    const all = total(metrics, name, { set });
    const shares = kinds
      .map((kind, index) => ({ kind, tone: TONES[index], share: total(metrics, name, { set, [label]: kind }) / all }))
      .filter(({ share }) => share > 0);
    const bar = make("div", "bar", ...shares.map(({ tone, share }) => segment(tone, share)));
    const words = make("div", "hint", shares.map(({ kind, share }) => `${percent(share)} ${kind}`).join(" · "));
    const cells = [make("td", "name", set), make("td", "", bar, words), make("td", "number", count(all))];
    return make("tr", "", ...cells);
  });
  fill(find(id), rows);
}

/** @param {State} state */
function showSidecars({ sidecars, lease_millis: whole, metrics }) {
  const all = total(metrics, "attrium_sidecars");
  const connected = all > sidecars.length ? `${sidecars.length} of ${all} shown` : `${sidecars.length} connected`;
  write(find("fleet-note"), `${connected} · a lease is ${duration(whole / 1000)}`);
  const ordered = [...sidecars].sort((a, b) => a.id - b.id);
  const rows = ordered.map(({ id, consumer, region = "", lease_millis }) => {
    const name = make("td", "name", consumer, " ", make("span", "muted", `#${id}`));
    // A sidecar renews four times a lease, so one with less than half left has missed a turn.
    const isLate = lease_millis < whole / 2;
    const bar = make("div", "bar", segment(isLate ? "orange" : "green", Math.min(1, lease_millis / whole)));
    const left = lease_millis > 0 ? `${duration(lease_millis / 1000)}${isLate ? ", late" : ""}` : "none";
    const lease = make("td", "", make("div", "lease", bar, make("span", "", left)));
    return make("tr", "", name, make("td", "name", region), lease);
  });
  fill(find("sidecars"), rows);
}

/** @param {import("./charts.js").Metrics} metrics */
function showPlugins(metrics) {
  const loaded = (metrics.attrium_plugin_info ?? []).filter(({ value }) => value > 0);
  const rows = loaded.map(({ labels: { kind, name, sha256 } }) => {
    const faults = total(metrics, "attrium_plugin_faults_total", { kind, name });
    const isBroken = total(metrics, "attrium_plugin_broken", { kind }) > 0;
    const cells = [
      make("td", "name", name, " ", isBroken ? make("span", "verdict orange", "! update refused") : ""),
      make("td", "", kind),
      Object.assign(make("td", "muted", make("code", "", sha256.slice(0, 10))), { title: sha256 }),
      make("td", faults > 0 ? "number red" : "number muted", count(faults)),
    ];
    return make("tr", "", ...cells);
  });
  fill(find("plugins"), rows);
}

find("sign-in").addEventListener("submit", signIn);
const kept = storage()?.getItem(TOKEN_KEY);
if (kept) watch(kept);
else signOut("");
