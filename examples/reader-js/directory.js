// Which node owns each shard, and where it listens.

import { multiaddr } from "@multiformats/multiaddr";
import { Exchange } from "./exchange.js";

/**
 * @typedef {import("./exchange.js").Multiaddr} Multiaddr
 * @typedef {{ name: string, addresses: Multiaddr[] }} Peer
 */

// The multiaddr code of /p2p, the length of a peer ID, and that ID's bytes before the key.
const P2P_PREFIX = Buffer.from("a503" + "26" + "002408011220", "hex");
const QUIC = /^\/ip[46]\/[^/]+\/udp\/\d+\/quic-v1\/p2p\/\w+$/;

/**
 * The address, or nothing if it is not that of a peer over QUIC.
 * @param {string | Buffer} input
 */
export function parseAddress(input) {
  try {
    const address = multiaddr(input);
    return QUIC.test(address.toString()) ? address : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The owner of each shard: in the committee, and during a handover also in the one before.
 * @param {import("./exchange.js").Libp2p} libp2p @param {Multiaddr} address
 * @returns {Promise<Peer[][]>}
 */
export async function fetchOwners(libp2p, address) {
  const answer = await Exchange.run(libp2p, [address], { directory: {} }, (exchange) => exchange.response());
  if (answer.kind !== "directory" || !answer.directory.committee) throw new Error("the answer has no committee");
  const { committee, previous, records } = answer.directory;
  const n = committee.owners.length;
  if (n < 4 || n > 4096) throw new Error(`the committee has ${n} shards`);
  return (previous ? [committee, previous] : [committee]).map(({ members, owners }) => {
    if (owners.length !== n || members.length > 256 || owners.some((index) => index >= members.length)) {
      throw new Error("a committee is malformed");
    }
    const peers = members.map(({ peerKey }) => peer(peerKey, records));
    return Array.from(owners, (index) => peers[index]);
  });
}

/**
 * @param {Buffer} key @param {import("./exchange.js").AddressRecord[]} records
 * @returns {Peer}
 */
function peer(key, records) {
  if (key.length !== 32) throw new Error("a member's key is malformed");
  const suffix = Buffer.concat([P2P_PREFIX, key]);
  const listed = records.find(({ peerKey }) => peerKey.length > 0 && key.equals(peerKey))?.addresses ?? [];
  const addresses = listed.flatMap((bytes) => parseAddress(Buffer.concat([bytes, suffix])) ?? []);
  return { name: String(addresses[0] ?? multiaddr(suffix)), addresses };
}
