import js from "@eslint/js";

const globals = Object.fromEntries(
  ["Buffer", "URL", "console", "performance", "process"].map((name) => [name, "readonly"]),
);

export default [js.configs.recommended, { languageOptions: { globals } }];
