// A peer for benches/figures/codec.rs: Walrus's encoder, as the npm package @mysten/walrus-wasm.
// It takes a shard count and the path of a file, and prints the file's blob ID.

import { readFileSync } from "node:fs";

import { BlobEncoder } from "@mysten/walrus-wasm";

const [shards, path] = process.argv.slice(2);
const [id] = new BlobEncoder(Number(shards)).compute_metadata(readFileSync(path));
console.log(Buffer.from(id).toString("base64url"));
