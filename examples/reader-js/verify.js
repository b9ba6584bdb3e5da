// The checks that tie headers and slivers to a blob's ID.

import { blake2b } from "@noble/hashes/blake2.js";
import { HASH } from "./layout.js";

/** @typedef {{ length: number, primary: Buffer, secondary: Buffer }} Header */

/** @param {number} prefix @param {Uint8Array[]} parts */
const hash = (prefix, ...parts) => blake2b(Buffer.concat([Buffer.of(prefix), ...parts]), { dkLen: HASH });
/** @param {Uint8Array} data */
const leaf = (data) => hash(0, data);
/** @param {Uint8Array} left @param {Uint8Array} right */
const inner = (left, right) => hash(1, left, right);

/** @param {Uint8Array[]} leaves Their data. */
function merkleRoot(leaves) {
  let level = leaves.map(leaf);
  while (level.length > 1) {
    const above = [];
    for (let i = 0; i < level.length; i += 2) above.push(inner(level[i], level[i + 1] ?? new Uint8Array(HASH)));
    level = above;
  }
  return level[0];
}

/**
 * @param {Buffer} bytes @param {number} pair @param {Buffer} id @param {import("./layout.js").Layout} layout
 * @returns {Header}
 */
export function checkHeader(bytes, pair, id, layout) {
  const length = bytes.subarray(0, 8);
  const hashes = bytes.subarray(8, 8 + 2 * HASH);
  const path = bytes.subarray(8 + 2 * HASH);
  let node = leaf(hashes);
  for (let at = 0, index = pair; at < layout.pathSize; at += HASH, index >>= 1) {
    const sibling = path.subarray(at, at + HASH);
    node = index & 1 ? inner(sibling, node) : inner(node, sibling);
  }
  if (!id.equals(hash(1, length, node))) throw new Error(`the header of pair ${pair} does not match the ID`);
  return {
    length: Number(length.readBigUInt64LE()),
    primary: hashes.subarray(0, HASH),
    secondary: hashes.subarray(HASH),
  };
}

/** @param {Buffer} sliver @param {Buffer} root From its header. @param {import("./code.js").Code} code */
export function sliverMatches(sliver, root, code) {
  return root.equals(merkleRoot(code.extend(sliver)));
}
