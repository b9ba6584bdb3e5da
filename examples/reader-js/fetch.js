// Gets a blob's source slivers from their owners.

import { Exchange } from "./exchange.js";
import { checkHeader } from "./verify.js";

/**
 * @typedef {import("./directory.js").Peer} Peer
 * @typedef {import("./exchange.js").Libp2p} Libp2p
 * @typedef {import("./layout.js").Layout} Layout
 * @typedef {{ header: import("./verify.js").Header, sliver: Buffer, from: Peer }} Fetched
 */

/** @param {number[]} shards @param {number} n */
function encodeSet(shards, n) {
  const set = Buffer.alloc(Math.ceil(n / 8));
  for (const shard of shards) set[shard >> 3] |= 1 << (shard & 7);
  return set;
}

/** @param {Buffer} set @param {number} n */
function decodeSet(set, n) {
  if (set.length !== Math.ceil(n / 8)) throw new Error("a set of shards has the wrong length");
  return [...Array(8 * set.length).keys()].filter((shard) => (set[shard >> 3] >> (shard & 7)) & 1);
}

/**
 * The primary slivers of pairs 0 to R - 1. Their headers are checked, and they are not.
 * @param {Libp2p} libp2p @param {Peer[][]} committees @param {Buffer} id @param {Layout} layout
 */
export async function fetchSource(libp2p, committees, id, layout) {
  const pairs = [...Array(layout.rows).keys()];
  /** @type {Map<number, Fetched>} */
  const fetched = new Map();
  /** @type {Map<number, string[]>} */
  const failures = new Map();
  for (const owners of committees) {
    /** @type {Map<Peer, number[]>} */
    const wanted = new Map();
    for (const pair of pairs.filter((pair) => !fetched.has(pair))) {
      const owner = owners[layout.shardOf(id, pair)];
      wanted.set(owner, [...(wanted.get(owner) ?? []), pair]);
    }
    const asks = [...wanted].map(async ([peer, asked]) => {
      const cause = await fetchFrom(libp2p, peer, asked, id, layout, fetched).then(
        () => "it lacks the sliver",
        (error) => error.message,
      );
      for (const pair of asked) failures.set(pair, [...(failures.get(pair) ?? []), `${peer.name}: ${cause}`]);
    });
    await Promise.all(asks);
  }
  return pairs.map((pair) => {
    const source = fetched.get(pair);
    if (!source) throw new Error(`no sliver of pair ${pair}: ${failures.get(pair)?.join("; ")}`);
    return source;
  });
}

/**
 * Adds what one node has of these pairs to `fetched`.
 * @param {Libp2p} libp2p @param {Peer} peer @param {number[]} pairs @param {Buffer} id @param {Layout} layout
 * @param {Map<number, Fetched>} fetched
 */
async function fetchFrom(libp2p, peer, pairs, id, layout, fetched) {
  if (peer.addresses.length === 0) throw new Error("the directory has no address for it");
  const awaited = new Map(pairs.map((pair) => [layout.shardOf(id, pair), pair]));
  const request = { fetch: { blobId: id, part: "PART_PRIMARY", shards: encodeSet([...awaited.keys()], layout.n) } };
  await Exchange.run(libp2p, peer.addresses, request, async (exchange) => {
    for (let batches = 0; batches <= pairs.length; batches++) {
      const answer = await exchange.response();
      if (answer.kind === "done") return;
      if (answer.kind !== "shards") throw new Error("the answer is not a batch");
      for (const shard of decodeSet(answer.shards, layout.n)) {
        const pair = awaited.get(shard);
        if (pair === undefined) throw new Error(`it offers shard ${shard} unasked`);
        awaited.delete(shard);
        const header = checkHeader(await exchange.body(layout.headerSize), pair, id, layout);
        const sliver = await exchange.body(layout.columns * layout.symbolSize(header.length));
        fetched.set(pair, { header, sliver, from: peer });
      }
    }
    throw new Error("it sends more batches than shards");
  });
}
