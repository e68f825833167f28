// This is CommonJS because only `require` follows NODE_PATH, which .ci/lint points at the packages.
const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  { ignores: ["**/target/", "mutants.out*/"] },
  js.configs.recommended,
  {
    rules: {
      eqeqeq: "error",
      "no-unused-vars": ["error", { ignoreRestSiblings: true }],
      "no-var": "error",
      "prefer-const": "error",
    },
  },
  { files: ["src/**/*.js"], languageOptions: { globals: globals.browser } },
];
