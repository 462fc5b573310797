// Asks a server through OPA's own SDK, and prints the answers.
const { OPAClient } = require("@open-policy-agent/opa");

async function main(url, token) {
  const opa = new OPAClient(url, { headers: { authorization: `Bearer ${token}` } });
  const inputs = { first: { user: "ann" }, second: { user: "bo" } };
  const answers = {
    ann: await opa.evaluate("app/allow", { user: "ann" }),
    bo: await opa.evaluate("app/allow", { user: "bo" }),
    broken: await opa.evaluate("app/broken", { user: "bo" }).catch((error) => error.code),
    withoutInput: await opa.evaluate("app/list"),
    scalar: await opa.evaluate("app/echo", "text"),
    byDefault: await opa.evaluateDefault({ user: "ann" }),
    batch: await opa.evaluateBatch("app/echo", inputs, { fallback: true }),
  };
  console.log(JSON.stringify(answers));
}

main(...process.argv.slice(2));
