const { recommended } = require("@eslint/js").configs;
const typescript = require("typescript-eslint");

module.exports = [
  { ...recommended, languageOptions: { globals: { console: "readonly", process: "readonly" } } },
  { rules: { "no-unused-vars": ["error", { argsIgnorePattern: "^_" }] } },
  ...typescript.config({
    files: ["clients/typescript/src/*.ts"],
    extends: typescript.configs.recommendedTypeChecked,
    languageOptions: { parserOptions: { project: true } },
  }),
];
