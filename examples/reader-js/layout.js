// The sizes of a blob's parts, and the shards that keep them.

export const HASH = 32;
const MAX_SYMBOL = 65534;

/** @param {number} size */
const even = (size) => 2 * Math.ceil(size / 2);

export class Layout {
  /** @param {number} n The number of shards. */
  constructor(n) {
    const f = Math.floor((n - 1) / 3);
    this.n = n;
    this.rows = n - 2 * f;
    this.columns = n - f;
    this.pathSize = HASH * Math.ceil(Math.log2(n));
    this.headerSize = 8 + 2 * HASH + 2 * this.pathSize + even((2 * HASH * n) / this.rows);
  }

  /** @param {number} length The blob's. */
  symbolSize(length) {
    const size = even(Math.max(length, 1) / (this.rows * this.columns));
    if (size > MAX_SYMBOL) throw new Error(`a length of ${length} is too large for ${this.n} shards`);
    return size;
  }

  /** @param {Buffer} id @param {number} pair */
  shardOf(id, pair) {
    return Number((BigInt(`0x${id.toString("hex")}`) + BigInt(pair)) % BigInt(this.n));
  }
}
