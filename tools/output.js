// How the contract tools write files and report a failure.

import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";

export const artifacts = new URL("../chain-bridge/artifacts/", import.meta.url);

/**
 * @param {string} message
 * @returns {never}
 */
export function fail(message) {
  console.error(message);
  process.exit(1);
}

/**
 * Writes a generated file. With --check, it fails instead if the file is out of date.
 * @param {URL} path
 * @param {string} text
 */
export function emit(path, text) {
  if (!process.argv.includes("--check")) {
    writeFileSync(path, text);
  } else if (!existsSync(path) || readFileSync(path, "utf8") !== text) {
    fail(`${basename(path.pathname)} does not match the contracts. Run \`npm run contracts\` in tools/.`);
  }
}
