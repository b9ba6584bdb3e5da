import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target", "tools/.node", "tools/.peers", "tools/.venv"] },
  js.configs.recommended,
  { files: ["tools/*.js"], languageOptions: { globals: globals.node } },
  { files: ["examples/reader-js/*.js"], languageOptions: { globals: globals.node } },
  { files: ["node/gateway/assets/*.js", "tools/dashboard*.js"], languageOptions: { globals: globals.browser } },
];
