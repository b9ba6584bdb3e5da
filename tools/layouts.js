// Pins the storage layout of each upgradeable contract, and refuses one that would misread a proxy's storage.

import { existsSync, readFileSync } from "node:fs";
import { getStorageUpgradeReport, withValidationDefaults } from "@openzeppelin/upgrades-core";
import { findAll } from "solidity-ast/utils.js";
import { UPGRADEABLE } from "./compiler.js";
import { artifacts, emit, fail } from "./output.js";

/**
 * @typedef {import("./compiler.js").Output} Output
 * @typedef {import("./compiler.js").Variable} Variable
 * @typedef {{ label: string, numberOfBytes: string, members?: Variable[] | string[] }} Type
 * @typedef {{ storage: Variable[], types: Record<string, Type> }} Layout
 */

/**
 * A contract's layout as solc gives it, but with the members of enums, and without the numbers of syntax
 * nodes, which change with any edit. Types have their full names instead, as two structs may share a short one.
 * @param {Output} output
 * @param {string} name
 * @returns {Layout}
 */
export function layoutOf(output, name) {
  const kinds = /** @type {const} */ (["StructDefinition", "EnumDefinition", "UserDefinedValueTypeDefinition"]);
  const nodes = Object.values(output.sources).flatMap(({ ast }) => [...findAll([...kinds], ast)]);
  const definition = (/** @type {string | undefined} */ id) => nodes.find((node) => `${node.id}` === id);
  const stable = (/** @type {string} */ type) =>
    type.replace(/(t_(?:struct|enum|contract|userDefinedValueType))\(([\w$]+)\)(\d+)/g, (_, kind, short, id) => {
      const node = definition(id);
      // A user-defined value type is stored just as the type that it wraps.
      if (node?.nodeType === "UserDefinedValueTypeDefinition") return `${node.underlyingType.typeDescriptions.typeIdentifier}`;
      return `${kind}(${node?.canonicalName ?? short})`;
    });
  const variables = (/** @type {Variable[]} */ all) =>
    all.map(({ slot, offset, label, type }) => ({ slot, offset, label, type: stable(type) }));

  const { storage, types } = output.contracts[`${name}.sol`][name].storageLayout;
  const entries = Object.entries(types ?? {}).map(([type, { label, numberOfBytes, members }]) => {
    const node = definition(type.match(/^t_enum\(.*\)(\d+)$/)?.[1]);
    const choices = node?.nodeType === "EnumDefinition" ? node.members.map((member) => member.name) : undefined;
    return /** @type {const} */ ([stable(type), { label, numberOfBytes, members: members ? variables(members) : choices }]);
  });
  return { storage: variables(storage), types: Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1))) };
}

/**
 * A layout as JSON, with a line for each variable, type and member.
 * @param {Layout} layout
 */
export function format({ storage, types }) {
  const lines = (/** @type {unknown[]} */ items) => items.map((item) => `\n  ${JSON.stringify(item)}`).join(",");
  const described = Object.entries(types).map(([type, { members, ...rest }]) => {
    const start = `${JSON.stringify(type)}:${JSON.stringify(rest)}`;
    return members ? `${start.slice(0, -1)},"members":[${lines(members)}\n]}` : start;
  });
  return `{"storage":[${lines(storage)}\n],"types":{\n${described.join(",\n")}\n}}\n`;
}

/**
 * Why a proxy whose storage has the pinned layout cannot be upgraded to the current one, if it cannot.
 * @param {string} name
 * @param {Layout} pinned
 * @param {Layout} current
 */
function incompatibility(name, pinned, current) {
  const located = (/** @type {Layout} */ { storage, types }) => ({
    storage: storage.map((variable) => ({ ...variable, contract: name, src: name })),
    types,
  });
  const report = getStorageUpgradeReport(located(pinned), located(current), withValidationDefaults({}));
  return report.ok ? undefined : report.explain(false);
}

/**
 * Brings the pins up to date, provided that every layout is a compatible upgrade of its pin.
 * @param {Output} output
 * @param {boolean} repin Whether to replace the pins whatever they say, and to make missing ones.
 */
export function pinLayouts(output, repin) {
  const layouts = UPGRADEABLE.map((name) => ({
    name,
    pin: new URL(`v2/${name}.layout.json`, artifacts),
    current: layoutOf(output, name),
  }));
  const faults = (repin ? [] : layouts).flatMap(({ name, pin, current }) => {
    if (!existsSync(pin)) return [`${name} has no pinned storage layout.`];
    const reason = incompatibility(name, JSON.parse(readFileSync(pin, "utf8")), current);
    return reason ? [`The storage layout of ${name} is not a compatible upgrade of the pinned one.\n\n${reason}`] : [];
  });
  if (faults.length) {
    const advice = "If no network runs the pinned version, run `npm run contracts -- --repin` in tools/.";
    fail([...faults, advice].join("\n\n"));
  }
  layouts.forEach(({ pin, current }) => emit(pin, format(current)));
}
