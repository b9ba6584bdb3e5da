//! Sets of shards or members as bitmaps. Each set has exactly one encoding.

use bytes::Bytes;

pub(crate) fn write(universe: usize, items: impl Iterator<Item = usize>) -> Bytes {
    let mut bytes = vec![0_u8; universe.div_ceil(8)];
    for item in items.filter(|item| *item < universe) {
        bytes[item / 8] |= 1 << (item % 8);
    }
    bytes.into()
}

/// The items in ascending order, or `None` if the bitmap is for a universe of another size.
pub(crate) fn read(universe: usize, bytes: &[u8]) -> Option<impl Iterator<Item = usize>> {
    let is_set = |item: &usize| bytes[item / 8] >> (item % 8) & 1 == 1;
    let fits = bytes.len() == universe.div_ceil(8)
        && !(universe..bytes.len() * 8).any(|item| is_set(&item));
    fits.then(|| (0..universe).filter(is_set))
}
