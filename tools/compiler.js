// Runs solc on the contracts, with the settings that they are released with.

import { readFileSync, readdirSync } from "node:fs";
import solc from "solc";
import { fail } from "./output.js";

const sources = new URL("../chain-bridge/contracts/", import.meta.url);
const tests = new URL("../tests/e2e/", import.meta.url);
// A proxy passes on every call, and so has a payable fallback and no receive function. solc warns of that.
const NO_RECEIVE_FUNCTION = "3628";

export const PROXY_SOURCE = "@openzeppelin/contracts/proxy/transparent/TransparentUpgradeableProxy.sol";
/** The contracts that sit behind a proxy. */
export const UPGRADEABLE = ["Floe", "Staking", "Challenges", "Insurance", "Names"];
/**
 * Each implementation that has an extension. Callers see the two as one contract.
 * @type {Record<string, string>}
 */
export const EXTENSIONS = { Floe: "FloeViews", Staking: "Pools", Insurance: "InsuranceViews" };
/** The contracts that only the tests deploy. */
export const TEST_CONTRACTS = ["Hostile", "Successor"];
export const VERSION = solc.version().split("+")[0];

/**
 * An output has only those of these fields that were asked for.
 * @typedef {{ object: string }} Code
 * @typedef {{ label: string, slot: string, offset: number, type: string }} Variable
 * @typedef {{ label: string, numberOfBytes: string, members?: Variable[] }} StoredType
 * @typedef {{ storage: Variable[], types: Record<string, StoredType> | null }} StorageLayout
 * @typedef {{ bytecode: Code, deployedBytecode: Code }} Evm
 * @typedef {{ abi: { type: string }[], evm: Evm, storageLayout: StorageLayout }} Contract
 * @typedef {{ errorCode: string, formattedMessage: string }} Complaint
 * @typedef {object} Output
 * @property {Complaint[]} [errors]
 * @property {Record<string, Record<string, Contract>>} contracts
 * @property {Record<string, { ast: import("solidity-ast").SourceUnit }>} sources
 */

/**
 * Where the file is that solc knows by this name.
 * @param {string} name
 */
export function locate(name) {
  if (name.startsWith("@")) return new URL(`node_modules/${name}`, import.meta.url);
  return new URL(name, TEST_CONTRACTS.some((contract) => name === `${contract}.sol`) ? tests : sources);
}

/**
 * Compiles the contracts and some other files, and exits on any error or warning.
 * @param {string[]} others
 * @param {(names: string[]) => object} select Gives solc's `outputSelection` for the names of the files.
 * @returns {Output}
 */
function run(others, select) {
  const read = (/** @type {string} */ name) => readFileSync(locate(name), "utf8");
  const names = [...readdirSync(sources).sort(), ...others];
  const input = {
    language: "Solidity",
    sources: Object.fromEntries(names.map((name) => [name, { content: read(name) }])),
    settings: {
      evmVersion: "prague",
      viaIR: true,
      optimizer: { enabled: true, runs: 200 },
      // Without the metadata hash, a change to a comment leaves the bytecode alone.
      metadata: { appendCBOR: false },
      outputSelection: select(names),
    },
  };
  const resolve = (/** @type {string} */ name) => ({ contents: read(name) });
  /** @type {Output} */
  const output = JSON.parse(solc.compile(JSON.stringify(input), { import: resolve }));
  const complaints = (output.errors ?? []).filter((error) => error.errorCode !== NO_RECEIVE_FUNCTION);
  if (complaints.length) fail(complaints.map((error) => error.formattedMessage).join("\n"));
  return output;
}

/** Gives the ABIs and the bytecode, also of the proxy and of the tests' contracts. This is the slow one. */
export function compile() {
  const wanted = ["abi", "evm.bytecode.object", "evm.deployedBytecode.object"];
  const select = (/** @type {string[]} */ names) => Object.fromEntries(names.map((name) => [name, { "*": wanted }]));
  return run([...TEST_CONTRACTS.map((name) => `${name}.sol`), PROXY_SOURCE], select);
}

/** Gives the syntax trees, ABIs and storage layouts. It generates no code, and so takes only seconds. */
export function analyse() {
  return run([], () => ({ "*": { "": ["ast"], "*": ["abi", "storageLayout"] } }));
}
