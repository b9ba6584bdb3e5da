// Compiles the contracts into chain-bridge/artifacts. With --check, fails if those are out of date.
// It refuses a storage layout that is not a compatible upgrade of the pinned one, unless it is given --repin.

import { parseArgs } from "node:util";
import { EXTENSIONS, PROXY_SOURCE, TEST_CONTRACTS, UPGRADEABLE, analyse, compile } from "./compiler.js";
import { checkExtensions } from "./extensions.js";
import { pinLayouts } from "./layouts.js";
import { artifacts, emit, fail } from "./output.js";

// The limits of EIP-170 and EIP-3860.
const MAX_CODE = 24_576;
const MAX_INIT_CODE = 49_152;

/**
 * @param {string} name
 * @param {import("./compiler.js").Contract} contract
 */
function emitCode(name, { evm }) {
  const [code, initCode] = [evm.deployedBytecode, evm.bytecode].map((part) => part.object.length / 2);
  console.log(`${name}: ${code} bytes of code, ${initCode} of init code`);
  if (code > MAX_CODE || initCode > MAX_INIT_CODE) {
    fail(`${name} is too large to deploy.`);
  }
  emit(new URL(`${name}.hex`, artifacts), `${evm.bytecode.object}\n`);
}

/**
 * @param {string} name
 * @param {unknown[]} abi
 */
function emitAbi(name, abi) {
  const items = new Set(abi.map((item) => JSON.stringify(item)));
  emit(new URL(`${name}.abi.json`, artifacts), `[\n${[...items].join(",\n")}\n]\n`);
}

const { values } = parseArgs({ options: { check: { type: "boolean" }, repin: { type: "boolean" } } });

// These checks need no bytecode, so they come first and fail within seconds.
const analysis = analyse();
checkExtensions(analysis);
pinLayouts(analysis, values.repin ?? false);

const output = compile();
const compiled = (/** @type {string} */ name) => output.contracts[`${name}.sol`][name];
for (const name of [...UPGRADEABLE, "Governance"]) {
  const parts = name in EXTENSIONS ? [name, EXTENSIONS[name]] : [name];
  parts.forEach((part) => emitCode(part, compiled(part)));
  emitAbi(name, parts.flatMap((part) => compiled(part).abi).filter((item) => item.type !== "constructor"));
}
emitCode("Proxy", output.contracts[PROXY_SOURCE].TransparentUpgradeableProxy);
for (const name of TEST_CONTRACTS) {
  emit(new URL(`../tests/e2e/${name}.hex`, import.meta.url), `${compiled(name).evm.bytecode.object}\n`);
}
