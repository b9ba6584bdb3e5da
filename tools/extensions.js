// Checks that each implementation and its extension can act as one contract on the same storage.

import { findAll } from "solidity-ast/utils.js";
import { EXTENSIONS } from "./compiler.js";
import { format, layoutOf } from "./layouts.js";
import { fail } from "./output.js";

/** @typedef {import("./compiler.js").Output} Output */

/**
 * The declaration that answers each of a contract's selectors.
 * @param {Output} output
 * @param {string} name
 */
function declarations(output, name) {
  const all = Object.values(output.sources).flatMap(({ ast }) => [...findAll("ContractDefinition", ast)]);
  const [own] = [...findAll("ContractDefinition", output.sources[`${name}.sol`].ast)].filter((node) => node.name === name);
  // The most basic contract comes first, so that an override replaces what it overrides.
  const bases = own.linearizedBaseContracts.toReversed().flatMap((id) => all.filter((node) => node.id === id));
  const members = bases.flatMap((base) => base.nodes);
  const callable = members.filter((node) => node.nodeType === "FunctionDefinition" || node.nodeType === "VariableDeclaration");
  return new Map(callable.flatMap((node) => (node.functionSelector ? [[node.functionSelector, node]] : [])));
}

/**
 * Finds the extension's functions that no call can reach, because the implementation has their selectors.
 * That is harmless only for a getter which both inherit from the same base.
 * @param {Output} output
 * @param {string} name
 * @param {string} extension
 */
function clashes(output, name, extension) {
  const first = declarations(output, name);
  return [...declarations(output, extension)].flatMap(([selector, hidden]) => {
    const shown = first.get(selector);
    const isGetter = hidden.nodeType === "VariableDeclaration" || ["view", "pure"].includes(hidden.stateMutability);
    if (!shown || (shown === hidden && isGetter)) return [];
    return [`${name}.${shown.name} and ${extension}.${hidden.name} have the same selector, 0x${selector}.`];
  });
}

/**
 * @param {Output} output
 * @param {string} name
 * @param {string} extension
 */
function disagreements(output, name, extension) {
  const [own, other] = [name, extension].map((part) => format(layoutOf(output, part)).split(/,?\n */));
  const at = own.findIndex((line, index) => line !== other[index]);
  if (at < 0) return [];
  return [`${name} and ${extension} disagree on the storage layout:\n  ${name}: ${own[at]}\n  ${extension}: ${other[at]}`];
}

/** @param {Output} output */
export function checkExtensions(output) {
  const faults = Object.entries(EXTENSIONS).flatMap(([name, extension]) => [
    ...disagreements(output, name, extension),
    ...clashes(output, name, extension),
  ]);
  if (faults.length) fail(faults.join("\n"));
}
