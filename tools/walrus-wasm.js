// A peer for benches/figures/codec.rs: Walrus's encoder, as the npm package @mysten/walrus-wasm.

import { BlobEncoder } from "@mysten/walrus-wasm";

const [shards, length] = process.argv.slice(2).map(Number);
const faulty = Math.floor((shards - 1) / 3);
const [rows, columns] = [shards - 2 * faulty, shards - faulty];
const symbolSize = 2 * Math.ceil(Math.max(length, 1) / (2 * rows * columns));

/**
 * One buffer a shard, each the size of a sliver in BCS: a length, the symbols and two 16-bit fields.
 * @param {number} symbols
 * @returns {Uint8Array[]}
 */
function sliverBuffers(symbols) {
  const bytes = symbols * symbolSize;
  const lengthBytes = Math.ceil(bytes.toString(2).length / 7);
  return Array.from({ length: shards }, () => new Uint8Array(lengthBytes + bytes + 4));
}

const data = new Uint8Array(length).map((_, i) => i % 251);
const [primary, secondary] = [sliverBuffers(columns), sliverBuffers(rows)];
const encoder = new BlobEncoder(shards);

encoder.encode(data, primary, secondary);
const start = performance.now();
const [metadata] = encoder.encode(data, primary, secondary);
const encoded = performance.now();
const decoded = new Uint8Array(length);
encoder.decode(metadata.blob_id, BigInt(length), primary.filter((_, i) => i % 3 === 0), decoded);
const end = performance.now();

if (Buffer.compare(data, decoded) !== 0) {
  throw new Error("decoding gave other bytes");
}
const id = Buffer.from(metadata.blob_id).toString("base64url");
console.log(JSON.stringify({ id, encode: (encoded - start) / 1000, decode: (end - encoded) / 1000 }));
