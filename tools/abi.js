// Fails unless a program that was written for version 1 of the contracts can call the current ones.
// It reads the ABIs in chain-bridge/artifacts, which `contracts.js --check` shows to be up to date.

import { readFileSync } from "node:fs";
import { artifacts, fail } from "./output.js";

const RELEASED = ["Floe", "Staking", "Challenges", "Insurance"];
const ON_CHAIN_ROUNDS = "It is a step between a member's node and the chain, in a round that only version 1 holds there.";
const ON_CHAIN_PROOFS = "It is a step between a provider's node and the chain, in proofs that only version 1 checks there.";
/**
 * The functions of version 1 that may differ, each with the reason that no outside caller can depend on it.
 * @type {Record<string, string>}
 */
const INTERNAL = {
  "function Staking.advance(uint256)": "Only Floe may call it. It now takes the seats that serve no readers too.",
  "function Challenges.open(uint32)": ON_CHAIN_ROUNDS,
  "function Challenges.pass(uint8,bytes,bytes32[8])": ON_CHAIN_ROUNDS,
  "event Challenges.Opened(uint32)": ON_CHAIN_ROUNDS,
  "function Insurance.confirm(uint64,bytes32)": ON_CHAIN_PROOFS,
  "function Insurance.open(uint64,bytes32[])": ON_CHAIN_PROOFS,
  "function Insurance.prove(uint64[],bytes32[][])": ON_CHAIN_PROOFS,
  "function Insurance.refute(uint64,uint64,bytes32[])": ON_CHAIN_PROOFS,
  "function Insurance.openSector(uint32,bytes32[])": ON_CHAIN_PROOFS,
  "function Insurance.proveSector(uint32,bytes32[])": ON_CHAIN_PROOFS,
  "function Insurance.replicasOf(uint32,uint256)": "It tells a provider's node what to prove. Placement now follows from seeds.",
  "event Insurance.Fined(uint32,uint256)": "No sector is fined any more, so a program that waits for this sees none.",
};
/**
 * What each mutability may become. A static call must still succeed, and so must a call that carries value.
 * @type {Record<string, string[]>}
 */
const MUTABILITIES = {
  pure: ["pure", "view"],
  view: ["pure", "view"],
  nonpayable: ["nonpayable", "payable"],
  payable: ["payable"],
};

/**
 * @typedef {{ name: string, type: string, indexed?: boolean, components?: Field[] }} Field
 * @typedef {object} Item
 * @property {string} type
 * @property {string} name
 * @property {Field[]} inputs
 * @property {Field[]} outputs
 * @property {string} stateMutability
 * @property {boolean} [anonymous]
 */

/**
 * A field's type as it is written in a signature.
 * @param {Field} field
 * @returns {string}
 */
function typeOf({ type, components }) {
  return components ? type.replace("tuple", typesOf(components)) : type;
}

/** @param {Field[]} fields */
function typesOf(fields) {
  return `(${fields.map(typeOf).join(",")})`;
}

/** @param {Field} field */
function isStatic(field) {
  return !/\[\]|\b(bytes|string)\b/.test(typeOf(field));
}

/**
 * Whether the outputs are the same, but for static fields at the end of a static tuple that comes last.
 * Only there do new fields leave every old one in its place. Names count as well, since they are all that
 * shows a swap of two fields of one type.
 * @param {Field[]} old
 * @param {Field[]} now
 * @param {boolean} isLast Whether nothing is encoded after these fields.
 * @param {boolean} isTuple Whether they are the fields of a tuple, rather than a function's outputs.
 * @returns {boolean}
 */
function keepsOutputs(old, now, isLast = now.every(isStatic), isTuple = false) {
  if (now.length < old.length || (now.length > old.length && !(isLast && isTuple))) return false;
  return old.every(({ name, type, components }, index) => {
    const isMoved = name !== "" && name !== now[index].name && now.some((field) => field.name === name);
    if (type !== now[index].type || isMoved) return false;
    const mayGrow = isLast && type === "tuple" && index === old.length - 1;
    return keepsOutputs(components ?? [], now[index].components ?? [], mayGrow, true);
  });
}

/**
 * How a function or an event has changed for its callers, if it has.
 * @param {Item} old
 * @param {Item | undefined} now
 */
function change(old, now) {
  if (!now) return "is missing";
  if (old.type === "event") {
    const topics = (/** @type {Item} */ item) => [item.anonymous, ...item.inputs.map((field) => field.indexed)].join();
    return topics(old) === topics(now) ? undefined : "has other topics";
  }
  if (!MUTABILITIES[old.stateMutability].includes(now.stateMutability)) {
    return `was ${old.stateMutability} and is ${now.stateMutability}`;
  }
  if (keepsOutputs(old.outputs, now.outputs)) return undefined;
  const [before, after] = [old, now].map((item) => typesOf(item.outputs));
  return before === after ? "returns its fields in another order" : `returned ${before} and returns ${after}`;
}

/**
 * The functions and events in an ABI, by their signatures, of which selectors and topics are the hashes.
 * @param {string} folder
 * @param {string} name
 */
function read(folder, name) {
  /** @type {Item[]} */
  const abi = JSON.parse(readFileSync(new URL(`${folder}/${name}.abi.json`, artifacts), "utf8"));
  const items = abi.filter((item) => item.type === "function" || item.type === "event");
  return new Map(items.map((item) => [`${item.type} ${name}.${item.name}${typesOf(item.inputs)}`, item]));
}

const faults = RELEASED.flatMap((name) => {
  const current = read(".", name);
  return [...read("v1", name)].flatMap(([signature, old]) => {
    const fault = signature in INTERNAL ? undefined : change(old, current.get(signature));
    return fault ? [`The ${signature} of version 1 ${fault}.`] : [];
  });
});
if (faults.length) fail(faults.join("\n"));
