// Reads a blob from a Floe network, by docs/protocol.md alone:
//
//   npm ci
//   node read.js /ip4/HOST/udp/PORT/quic-v1/p2p/PEER_ID BLOB_ID > FILE
//
// `floe testnet status` prints such addresses. The reader holds the blob in memory and does not decode,
// so it needs every source sliver. It exits with 1 if one is missing or false, and with 2 for bad arguments.

import "./polyfill.js";
import { pipeline } from "node:stream/promises";
import { quic } from "@chainsafe/libp2p-quic";
import { createLibp2p } from "libp2p";
import { Code } from "./code.js";
import { fetchOwners, parseAddress } from "./directory.js";
import { fetchSource } from "./fetch.js";
import { HASH, Layout } from "./layout.js";
import { sliverMatches } from "./verify.js";

/** @typedef {import("./exchange.js").Multiaddr} Multiaddr */

/** @param {Multiaddr} address @param {Buffer} id */
async function download(address, id) {
  // The monitor would ping, which nodes don't speak.
  const libp2p = await createLibp2p({ transports: [quic()], connectionMonitor: { enabled: false } });
  try {
    const committees = await fetchOwners(libp2p, address).catch((error) => {
      throw new Error(`no directory: ${address}: ${error.message}`);
    });
    const layout = new Layout(committees[0].length);
    return { layout, source: await fetchSource(libp2p, committees, id, layout) };
  } finally {
    await libp2p.stop();
  }
}

/**
 * The blob's rows, checked and without the padding.
 * @param {Multiaddr} address @param {Buffer} id
 */
async function read(address, id) {
  // Checking slivers blocks the event loop, so it starts when no deadline runs.
  const { layout, source } = await download(address, id);
  const code = new Code(layout.columns, layout.n);
  return source.map(({ header, sliver, from }, pair) => {
    if (!sliverMatches(sliver, header.primary, code)) {
      throw new Error(`${from.name}: the sliver of pair ${pair} does not match its header`);
    }
    const end = Math.max(header.length - pair * sliver.length, 0);
    if (sliver.subarray(end).some((byte) => byte !== 0)) {
      throw new Error(`${from.name}: the padding of pair ${pair} does not match zeros, so the blob is inconsistent`);
    }
    return sliver.subarray(0, end);
  });
}

/**
 * @param {number} status @param {string} message It may hold a node's text.
 * @returns {never}
 */
function fail(status, message) {
  console.error(message.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, " ").slice(0, 1000));
  process.exit(status);
}

const args = process.argv.slice(2);
if (args.length !== 2) fail(2, "usage: node read.js MULTIADDR BLOB_ID > FILE");
const address = parseAddress(args[0]) ?? fail(2, `${args[0]} is not like /ip4/HOST/udp/PORT/quic-v1/p2p/PEER_ID`);
const id = Buffer.from(args[1], "base64url");
if (id.length !== HASH || id.toString("base64url") !== args[1]) fail(2, `${args[1]} is not a blob ID`);

try {
  await pipeline(await read(address, id), process.stdout);
} catch (error) {
  fail(1, error instanceof Error ? error.message : String(error));
}
