//! Packing many symbols into one Reed-Solomon shard, so that they are coded in one call.
//!
//! The coder works on 64-byte blocks of 32 field elements, low bytes first and then high bytes,
//! and reads the last `t` bytes of a shard as `t / 2` low and `t / 2` high bytes. Symbols joined end
//! to end would therefore pair the wrong bytes. A packed shard has the whole blocks of every
//! symbol first, then all their tails gathered into further blocks.

pub(crate) const BLOCK: usize = 64;
const HALF: usize = BLOCK / 2;

/// Packs and unpacks `count` symbols of one size.
pub(crate) struct Packing {
    count: usize,
    size: usize,
    /// Bytes in a symbol's whole blocks.
    whole: usize,
    /// Field elements in a symbol's tail.
    tail: usize,
    /// The low and the high bytes of all tails.
    planes: [Vec<u8>; 2],
}

impl Packing {
    pub(crate) fn new(count: usize, size: usize) -> Self {
        let tail = size % BLOCK / 2;
        let plane = vec![0; (count * tail).next_multiple_of(HALF)];
        Self { count, size, whole: size - 2 * tail, tail, planes: [plane.clone(), plane] }
    }

    pub(crate) fn shard_len(&self) -> usize {
        self.count * self.whole + 2 * self.planes[0].len()
    }

    pub(crate) fn pack<'a>(&mut self, symbols: impl Iterator<Item = &'a [u8]>, shard: &mut [u8]) {
        let (blocks, tails) = shard.split_at_mut(self.count * self.whole);
        let [low, high] = &mut self.planes;
        with_short_tails(
            self.tail,
            #[inline(always)]
            |tail| {
                for (i, symbol) in symbols.enumerate() {
                    if self.whole > 0 {
                        blocks[i * self.whole..][..self.whole]
                            .copy_from_slice(&symbol[..self.whole]);
                    }
                    low[i * tail..][..tail].copy_from_slice(&symbol[self.whole..][..tail]);
                    high[i * tail..][..tail].copy_from_slice(&symbol[self.whole + tail..][..tail]);
                }
            },
        );
        for (i, block) in tails.chunks_exact_mut(BLOCK).enumerate() {
            block[..HALF].copy_from_slice(&low[i * HALF..][..HALF]);
            block[HALF..].copy_from_slice(&high[i * HALF..][..HALF]);
        }
    }

    pub(crate) fn unpack(&mut self, shard: &[u8], symbols: &mut [u8]) {
        let (blocks, tails) = shard.split_at(self.count * self.whole);
        let [low, high] = &mut self.planes;
        for (i, block) in tails.chunks_exact(BLOCK).enumerate() {
            low[i * HALF..][..HALF].copy_from_slice(&block[..HALF]);
            high[i * HALF..][..HALF].copy_from_slice(&block[HALF..]);
        }
        with_short_tails(
            self.tail,
            #[inline(always)]
            |tail| {
                for (i, symbol) in symbols.chunks_exact_mut(self.size).enumerate() {
                    if self.whole > 0 {
                        symbol[..self.whole]
                            .copy_from_slice(&blocks[i * self.whole..][..self.whole]);
                    }
                    symbol[self.whole..][..tail].copy_from_slice(&low[i * tail..][..tail]);
                    symbol[self.whole + tail..][..tail].copy_from_slice(&high[i * tail..][..tail]);
                }
            },
        );
    }
}

/// Where the high bytes of a symbol's tail start: in the symbol, and in a shard with that symbol alone.
fn high_bytes(size: usize) -> (usize, usize) {
    let tail = size % BLOCK / 2;
    (size - tail, size.next_multiple_of(BLOCK).saturating_sub(HALF).max(size - tail))
}

/// Packs one symbol by itself. The elements past its tail keep whatever they were, and affect no others.
pub(crate) fn pack_one(symbol: &[u8], shard: &mut [u8]) {
    let (from, to) = high_bytes(symbol.len());
    shard[..from].copy_from_slice(&symbol[..from]);
    shard[to..][..symbol.len() - from].copy_from_slice(&symbol[from..]);
}

/// Undoes [`pack_one`] in place, so that the shard starts with its symbol of `size` bytes.
pub(crate) fn unpack_one(shard: &mut [u8], size: usize) {
    let (to, from) = high_bytes(size);
    shard.copy_within(from..from + size - to, to);
}

/// Calls `copy(tail)`, with a constant for the shortest tails, where calls to `memcpy` would
/// cost more than the coding.
#[inline(always)]
fn with_short_tails(tail: usize, copy: impl FnOnce(usize)) {
    match tail {
        1 => copy(1),
        2 => copy(2),
        3 => copy(3),
        4 => copy(4),
        _ => copy(tail),
    }
}
