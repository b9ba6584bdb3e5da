// One request and its answer, as frames on a stream of /floe/1.

import { fileURLToPath } from "node:url";
import { byteStream } from "it-byte-stream";
import protobuf from "protobufjs";

/**
 * @typedef {Awaited<ReturnType<typeof import("libp2p").createLibp2p>>} Libp2p
 * @typedef {import("@multiformats/multiaddr").Multiaddr} Multiaddr
 * @typedef {{ members: { peerKey: Buffer }[], owners: Buffer }} Committee
 * @typedef {{ peerKey: Buffer, addresses: Buffer[] }} AddressRecord
 * @typedef {{ committee: Committee | null, previous: Committee | null, records: AddressRecord[] }} Directory
 * @typedef {{ kind: "directory", directory: Directory } | { kind: "shards", shards: Buffer } | { kind: "done" }} Answer
 */

const MAX_FRAME = 524_288;
const MIN_CHUNK = 4096;
const WAIT_SECONDS = 10;

const schema = protobuf.loadSync(fileURLToPath(new URL("../../proto/proto/floe.proto", import.meta.url)));
const [Request, Response, Chunk] = ["Request", "Response", "Chunk"].map((name) => schema.lookupType(name));
const REASONS = schema.lookupEnum("Reason").valuesById;

/**
 * @template T
 * @param {(signal: AbortSignal) => Promise<T>} wait
 */
async function inTime(wait) {
  const signal = AbortSignal.timeout(WAIT_SECONDS * 1000);
  try {
    return await wait(signal);
  } catch (error) {
    throw signal.aborted ? new Error(`no answer within ${WAIT_SECONDS} s`) : error;
  }
}

export class Exchange {
  #bytes;
  /** What is left of the last chunk. @type {Buffer} */
  #rest = Buffer.alloc(0);
  #bodyMustEnd = false;

  /** @param {Awaited<ReturnType<Libp2p["dialProtocol"]>>} stream */
  constructor(stream) {
    this.#bytes = byteStream(stream);
  }

  /**
   * Sends a request, and has `read` take the answer.
   * @template T
   * @param {Libp2p} libp2p @param {Multiaddr[]} addresses @param {object} request
   * @param {(exchange: Exchange) => Promise<T>} read
   */
  static async run(libp2p, addresses, request, read) {
    const connection = await inTime((signal) => libp2p.dial(addresses, { signal })).catch((error) => {
      throw new Error(`can't connect: ${error.message}`);
    });
    // This transport does not compare the handshake's peer ID with the one dialled.
    const peer = connection.remotePeer.toString();
    if (!addresses[0].toString().endsWith(`/p2p/${peer}`)) throw new Error(`another peer answers, ${peer}`);
    const stream = await inTime((signal) => connection.newStream("/floe/1", { signal }));
    try {
      const exchange = new Exchange(stream);
      const frame = Request.encodeDelimited(Request.fromObject(request)).finish();
      await inTime((signal) => exchange.#bytes.write(frame, { signal }));
      return await read(exchange);
    } finally {
      stream.abort(new Error("the exchange is over"));
    }
  }

  /** The next response. A refusal is thrown. */
  async response() {
    if (this.#rest.length > 0) throw new Error("a body is too long");
    this.#bodyMustEnd = false;
    const response = Response.decode(await this.#frame());
    if (response.kind === "refusal") {
      const { reason, detail } = response.refusal;
      throw new Error(`refused with ${REASONS[reason] ?? REASONS[0]}: ${detail}`);
    }
    return /** @type {Answer} */ (/** @type {unknown} */ (response));
  }

  /**
   * The next bytes of a body.
   * @param {number} length
   */
  async body(length) {
    const bytes = Buffer.alloc(length);
    for (let filled = 0; filled < length; ) {
      if (this.#rest.length === 0) this.#rest = await this.#chunk();
      const copied = this.#rest.copy(bytes, filled);
      this.#rest = this.#rest.subarray(copied);
      filled += copied;
    }
    return bytes;
  }

  /** @returns {Promise<Buffer>} */
  async #chunk() {
    if (this.#bodyMustEnd) throw new Error("a body is cut short");
    const { data } = Chunk.decode(await this.#frame());
    if (data.length === 0) throw new Error("a body is cut short");
    this.#bodyMustEnd = data.length < MIN_CHUNK;
    return data;
  }

  #frame() {
    return inTime(async (signal) => {
      let length = 0;
      // Three bytes of a varint hold the largest length.
      for (let shift = 0, more = true; more; shift += 7) {
        const byte = (await this.#bytes.read({ bytes: 1, signal })).get(0);
        length |= (byte & 0x7f) << shift;
        more = byte > 0x7f;
        if (length > MAX_FRAME || (more && shift === 14)) throw new Error("a frame is too long");
      }
      return Buffer.from((await this.#bytes.read({ bytes: length, signal })).subarray());
    });
  }
}
