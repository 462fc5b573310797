// oidc-provider, with its own login form. Usage: oidc_provider.cjs PORT CALLBACK SECRET
// Anyone can sign in, and works in sales. As the library has it, only userinfo says so.

const { pathToFileURL } = require("node:url");

const [port, callback, secret] = process.argv.slice(2);
const issuer = `http://127.0.0.1:${port}`;
const client = { redirect_uris: [callback] };
const settings = {
  clients: [
    { ...client, client_id: "confidential", client_secret: secret },
    { ...client, client_id: "public", token_endpoint_auth_method: "none" },
  ],
  claims: { email: ["email", "email_verified"], profile: ["department", "roles"] },
  pkce: { required: () => true },
  findAccount: (_, sub) => ({
    accountId: sub,
    claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true, department: "sales", roles: ["admin"] }),
  }),
};

import(pathToFileURL(require.resolve("oidc-provider"))).then(({ default: Provider }) => {
  new Provider(issuer, settings).listen(port, "127.0.0.1", () => console.log(`listening on ${issuer}`));
});
