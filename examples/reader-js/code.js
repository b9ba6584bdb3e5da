// The Reed-Solomon code, as a matrix from Lagrange's formula.

const POLYNOMIAL = 0x1002d;
const BASIS = [
  0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012,
  0x6c98, 0x10d8, 0x6a72, 0xb900, 0xfdb8, 0xfb34, 0xff38, 0x991e,
];
const ORDER = 65535;
const BLOCK = 64;

/** @param {number} v */
const elementOf = (v) => BASIS.reduce((sum, term, bit) => ((v >> bit) & 1 ? sum ^ term : sum), 0);

// Both tables use the numbers that stand for elements. Those add by XOR too, since e is linear.
const LOG = new Uint16Array(ORDER + 1);
const EXP = new Uint16Array(2 * ORDER);
{
  const numberOf = new Uint16Array(ORDER + 1);
  for (let v = 1; v <= ORDER; v++) numberOf[elementOf(v)] = v;
  for (let log = 0, element = 1; log < ORDER; log++) {
    LOG[numberOf[element]] = log;
    EXP[log] = EXP[log + ORDER] = numberOf[element];
    element = element & 0x8000 ? (element << 1) ^ POLYNOMIAL : element << 1;
  }
}

/** @param {number} count */
const powerOfTwo = (count) => 2 ** Math.ceil(Math.log2(count));

/** @param {number} start @param {number} count */
const range = (start, count) => Array.from({ length: count }, (_, i) => start + i);

/**
 * The points at which P is known, source symbols first and zeros after, and those of the further symbols.
 * @param {number} k @param {number} m
 */
function points(k, m) {
  const [K, M] = [powerOfTwo(k), powerOfTwo(m)];
  const highRate = K > M || (K === M && k <= m);
  return highRate
    ? { known: range(M, powerOfTwo(M + k) - M), further: range(0, m) }
    : { known: range(0, K), further: range(K, m) };
}

/**
 * Where each number of a symbol has its low and its high byte.
 * @param {number} size
 */
function places(size) {
  return range(0, size / 2).map((place) => {
    const start = 2 * place - ((2 * place) % BLOCK);
    const low = place + start / 2;
    return { low, high: low + Math.min(BLOCK, size - start) / 2 };
  });
}

export class Code {
  #k;
  /** For each source symbol, the logarithm of its weight in each further symbol. */
  #weights;

  /** @param {number} k @param {number} n */
  constructor(k, n) {
    const { known, further } = points(k, n - k);
    /** @param {number} x */
    const logProduct = (x) => known.reduce((sum, point) => (point === x ? sum : sum + LOG[x ^ point]), 0) % ORDER;
    const numerators = further.map(logProduct);
    this.#k = k;
    this.#weights = known.slice(0, k).map((source) => {
      const denominator = logProduct(source);
      return Uint16Array.from(further, (x, j) => (numerators[j] + 2 * ORDER - LOG[x ^ source] - denominator) % ORDER);
    });
  }

  /**
   * All n symbols of a sliver of k.
   * @param {Uint8Array} sliver
   */
  extend(sliver) {
    const size = sliver.length / this.#k;
    const source = range(0, this.#k).map((i) => sliver.subarray(i * size, (i + 1) * size));
    const sums = new Uint16Array(this.#weights[0].length);
    const further = Array.from(sums, () => new Uint8Array(size));
    for (const { low, high } of places(size)) {
      sums.fill(0);
      source.forEach((symbol, i) => addMultiples(sums, this.#weights[i], symbol[low] | (symbol[high] << 8)));
      further.forEach((symbol, j) => {
        symbol[low] = sums[j] & 0xff;
        symbol[high] = sums[j] >> 8;
      });
    }
    return [...source, ...further];
  }
}

/** @param {Uint16Array} sums @param {Uint16Array} logWeights @param {number} number */
function addMultiples(sums, logWeights, number) {
  if (number === 0) return;
  const log = LOG[number];
  for (let j = 0; j < sums.length; j++) sums[j] ^= EXP[log + logWeights[j]];
}
