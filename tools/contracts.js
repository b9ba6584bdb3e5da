// Compiles the contracts into chain-bridge/artifacts. With --check, fails if those are out of date.

import { readFileSync, readdirSync, writeFileSync } from "node:fs";
import { basename } from "node:path";
import solc from "solc";

const sources = new URL("../chain-bridge/contracts/", import.meta.url);
const tests = new URL("../tests/e2e/", import.meta.url);
const artifacts = new URL("../chain-bridge/artifacts/", import.meta.url);
// The limits of EIP-170 and EIP-3860.
const MAX_CODE = 24_576;
const MAX_INIT_CODE = 49_152;

/**
 * @typedef {{ object: string }} Code
 * @typedef {{ abi: unknown[], evm: { bytecode: Code, deployedBytecode: Code } }} Contract
 * @typedef {{ errorCode: string, formattedMessage: string }} Complaint
 * @typedef {{ errors?: Complaint[], contracts: Record<string, Record<string, Contract>> }} Output
 */

/** @returns {Output} */
function compile() {
  const files = readdirSync(sources).sort().map((file) => new URL(file, sources));
  files.push(new URL("Hostile.sol", tests));
  const input = {
    language: "Solidity",
    sources: Object.fromEntries(
      files.map((file) => [basename(file.pathname), { content: readFileSync(file, "utf8") }]),
    ),
    settings: {
      evmVersion: "prague",
      viaIR: true,
      optimizer: { enabled: true, runs: 200 },
      // Without the metadata hash, a change to a comment leaves the bytecode alone.
      metadata: { appendCBOR: false },
      outputSelection: { "*": { "*": ["abi", "evm.bytecode.object", "evm.deployedBytecode.object"] } },
    },
  };
  return JSON.parse(solc.compile(JSON.stringify(input)));
}

/**
 * @param {string} message
 * @returns {never}
 */
function fail(message) {
  console.error(message);
  process.exit(1);
}

/**
 * @param {string} file
 * @param {string} text
 * @param {URL} folder
 */
function emit(file, text, folder = artifacts) {
  const path = new URL(file, folder);
  if (!process.argv.includes("--check")) {
    writeFileSync(path, text);
  } else if (readFileSync(path, "utf8") !== text) {
    fail(`${file} does not match the contracts. Run \`npm run contracts\` in tools/.`);
  }
}

const output = compile();
if (output.errors?.length) {
  fail(output.errors.map((error) => error.formattedMessage).join("\n"));
}
for (const name of ["Floe", "Staking", "Challenges", "Blueprint", "Insurance", "Sealing"]) {
  const { abi, evm } = output.contracts[`${name}.sol`][name];
  const [code, initCode] = [evm.deployedBytecode, evm.bytecode].map((part) => part.object.length / 2);
  console.log(`${name}: ${code} bytes of code, ${initCode} of init code`);
  if (code > MAX_CODE || initCode > MAX_INIT_CODE) {
    fail(`${name} is too large to deploy.`);
  }
  if (["Floe", "Blueprint", "Insurance"].includes(name)) {
    // These deploy the others, so their init code holds them all.
    emit(`${name}.hex`, `${evm.bytecode.object}\n`);
  }
  emit(`${name}.abi.json`, `[\n${abi.map((item) => JSON.stringify(item)).join(",\n")}\n]\n`);
}
emit("Hostile.hex", `${output.contracts["Hostile.sol"].Hostile.evm.bytecode.object}\n`, tests);
