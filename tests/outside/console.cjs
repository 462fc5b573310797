// The console, in Chromium. Usage: console.cjs URL TOKEN
// URL is a sidecar on examples/todo, in which Ann's email is MARKUP. CHROMIUM names a browser that is not on the PATH.

/* global document, getComputedStyle, sessionStorage, window */

const assert = require("node:assert/strict");
const { randomUUID } = require("node:crypto");
const { existsSync } = require("node:fs");
const path = require("node:path");
const { URL } = require("node:url");
const puppeteer = require("puppeteer-core");

const MARKUP = `<img src=x onerror="document.title='owned'">`;
const [url, token] = process.argv.slice(2);
const base = url.replace(/\/$/, "");

function launch() {
  const installed = process.env.PATH.split(path.delimiter).map((folder) => path.join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? installed.find(existsSync);
  assert(executablePath, "chromium is not on the PATH; run tests/outside/install");
  const resolver = `--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE ${new URL(base).hostname}`;
  const args = ["--no-proxy-server", "--disable-component-update", "--disable-gpu", resolver];
  if (process.getuid?.() === 0) args.push("--no-sandbox");
  return puppeteer.launch({ executablePath, args, defaultViewport: { width: 1280, height: 900 } });
}

/** Gives a list that grows with all that the page should never do. */
async function watch(page) {
  const offences = [];
  page.on("pageerror", (error) => offences.push(`page error: ${error}`));
  page.on("request", (request) => {
    if (new URL(request.url()).origin !== new URL(base).origin) offences.push(`request to ${request.url()}`);
    if (request.url().includes(token)) offences.push("the token is in a URL");
  });
  await page.exposeFunction("offend", (offence) => offences.push(offence));
  await page.evaluateOnNewDocument(() => {
    document.addEventListener("securitypolicyviolation", ({ violatedDirective, blockedURI }) =>
      window.offend(`${violatedDirective} blocked ${blockedURI}`),
    );
  });
  return offences;
}

const isState = (response) => response.url().endsWith("/console/state");
const textOf = (page, selector) => page.$eval(selector, (element) => element.innerText);
const valueOf = (page, selector) => page.$eval(selector, (element) => element.value);

async function sees(page, selector, text) {
  const shows = (selector, text) => document.querySelector(selector)?.innerText.includes(text);
  await page.waitForFunction(shows, { polling: "mutation" }, selector, text).catch(async (cause) => {
    throw new Error(`${selector} never showed ${text}. The page says:\n${await textOf(page, "body")}`, { cause });
  });
}

async function submit(page, fields) {
  for (const [id, text] of Object.entries(fields)) await page.locator(`#${id}`).fill(text);
  await page.keyboard.press("Enter");
}

async function decide(user, action, todo) {
  const response = await globalThis.fetch(`${base}/access/v1/evaluation`, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({
      subject: { type: "user", id: user },
      action: { name: action },
      resource: { type: "todo", id: todo },
    }),
  });
  assert.equal(response.status, 200, await response.text());
}

async function showsNoData(page) {
  await page.waitForSelector("#token", { visible: true });
  assert.equal(await page.$eval("#board", (board) => board.childElementCount), 0);
  assert.equal(await page.evaluate(() => sessionStorage.length), 0);
}

async function hasNoMarkup(page) {
  assert.equal((await page.$$("img")).length, 0);
  assert.match(await page.title(), /Attrium/);
}

/** In order: each starts where the last left the page. */
const steps = {
  async "a wrong token is refused"(page) {
    const response = await page.goto(`${base}/console`);
    assert.match(response.headers()["content-security-policy"], /default-src 'none'/);
    await submit(page, { token: "not-the-admin-token" });
    await sees(page, "#refusal", "not this server's admin token");
    await showsNoData(page);
  },

  async "the admin token signs in, and outlasts a reload"(page) {
    await submit(page, { token });
    await sees(page, "#status", "Ready");
    await page.reload();
    await sees(page, "#plugins", "cedar");
  },

  async "decisions are charted"(page) {
    // A poll that comes late leaves a gap, so one decision may not be enough.
    for (let polls = 0; !(await page.$(".chart:first-child .line")); polls++) {
      assert(polls < 30, "no line was drawn");
      await decide("bo", "can_read_todos", "1");
      await page.waitForResponse(isState);
    }
  },

  async "decisions appear as text"(page) {
    await decide("cy", "can_delete_todo", "1");
    await decide("bo", "can_delete_todo", MARKUP);
    await sees(page, "#decisions tr:nth-child(1)", `todo::${JSON.stringify(MARKUP)}`);
    assert.match(await textOf(page, "#decisions tr:nth-child(1)"), /deny\s+user::"bo"\s+can_delete_todo/);
    assert.match(await textOf(page, "#decisions tr:nth-child(2)"), /permit\s+user::"cy"\s+can_delete_todo/);
    await sees(page, "#reads", "user");
    await hasNoMarkup(page);
  },

  async "a click puts a decision in the form"(page) {
    await page.click("#decisions tr");
    assert.equal(await valueOf(page, "#subject-id"), "bo");
    assert.equal(await valueOf(page, "#resource-id"), MARKUP);
  },

  async "a paused list stands still until it is resumed"(page) {
    await page.click("#pause");
    const id = randomUUID();
    await decide("di", "can_read_todos", id);
    await page.waitForResponse(async (response) => isState(response) && (await response.text()).includes(id));
    // The next poll starts only when the last has been shown.
    await page.waitForResponse(isState);
    assert(!(await textOf(page, "#decisions")).includes(id));
    await page.click("#pause");
    await sees(page, "#decisions", id);
  },

  async "a denial is explained, with an attribute's markup as text and its source"(page) {
    await submit(page, {
      "subject-type": "user",
      "subject-id": "ann",
      "action-name": "can_delete_todo",
      "resource-type": "todo",
      "resource-id": "1",
    });
    await sees(page, "#answer", "No rule permits this");
    const rows = await page.$$eval("#answer tbody tr", (rows) =>
      rows.map((row) => [...row.cells].map((cell) => cell.textContent)),
    );
    const [, value, source] = rows.find(([name]) => name === 'user::"ann".email');
    assert.equal(value, JSON.stringify(MARKUP));
    assert.match(source, /local memory|fetched from the authority/);
    await hasNoMarkup(page);
  },

  async "properties must be JSON, and a permit names its rule"(page) {
    await page.click("#extras summary");
    await page.locator("#resource-properties").fill("{ownerID");
    await page.click("#explain");
    await sees(page, "#answer", "The resource properties must be a JSON object");
    await page.locator("#resource-properties").fill(JSON.stringify({ ownerID: MARKUP }));
    await page.click("#explain");
    await sees(page, "#answer", "editors-change-their-own");
    await sees(page, "#answer [data-source=request]", "sent with the request");
    await hasNoMarkup(page);
  },

  async "dark mode changes the background"(page) {
    const background = async (value) => {
      await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
      return page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    };
    assert.notEqual(await background("light"), await background("dark"));
  },

  async "it fits a phone"(page) {
    await page.setViewport({ width: 360, height: 740 });
    assert(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));
  },

  async "it says when the server cannot be reached, and recovers"(page) {
    await page.setOfflineMode(true);
    await sees(page, "#notices", "cannot be reached");
    await page.setOfflineMode(false);
    await sees(page, "#status", "Ready");
  },

  async "signing out leaves nothing"(page) {
    await page.click("#sign-out");
    await showsNoData(page);
  },
};

async function main() {
  const browser = await launch();
  try {
    const page = await browser.newPage();
    const offences = await watch(page);
    for (const [name, step] of Object.entries(steps)) {
      console.log(name);
      await step(page);
      assert.deepEqual(offences, []);
    }
  } finally {
    await browser.close();
  }
}

main().catch((error) => {
  console.error(error);
  process.exitCode = 1;
});
