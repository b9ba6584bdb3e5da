//! The source rows past a blob's end. They are all zeros, so they need not be sent.

use std::ops::Range;

use bytes::Bytes;

use crate::{Axis, Content, Layout, Metadata, PairIndex, Sliver, sliver::sliver_hashes};

impl Layout {
    /// The pairs whose source row has none of the blob's bytes. The first row never counts, even if the
    /// blob is empty.
    #[doc(hidden)]
    pub fn padding_rows(self) -> Range<PairIndex> {
        let first = self.blob_len().max(1).div_ceil(self.sliver_len(Axis::Primary) as u64);
        PairIndex(first as u16)..PairIndex(self.shards().threshold(Axis::Primary) as u16)
    }

    /// The length of a sliver without its symbols in the padding rows, which are at its end or are all of it.
    #[doc(hidden)]
    pub fn unpadded_len(self, axis: Axis, pair: PairIndex) -> usize {
        match (axis, self.padding_rows()) {
            (Axis::Secondary, padding) => padding.start.get() * self.symbol_size(),
            (Axis::Primary, padding) if padding.contains(&pair) => 0,
            (Axis::Primary, _) => self.sliver_len(axis),
        }
    }
}

impl Metadata {
    /// The primary slivers of the padding rows that the ID commits to as all zeros. Only a dishonest
    /// writer commits to anything else, and such rows are left out.
    #[doc(hidden)]
    pub fn padding_slivers(&self) -> Vec<Sliver<Content>> {
        let (id, layout, axis) = (self.id(), self.layout(), Axis::Primary);
        let zeros = Bytes::from(vec![0; layout.sliver_len(axis)]);
        let hash = sliver_hashes(layout, axis, &[&zeros[..]])[0];
        (layout.shards().pairs())
            .filter(|pair| layout.padding_rows().contains(pair))
            .filter(|pair| self.sliver_hash(axis, *pair) == hash)
            .map(|pair| Sliver { id, layout, axis, pair, data: zeros.clone().into() })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::{Check, PairHeader, ShardCount, decode_content, encode};

    /// `R` is 4 and `C` is 7, so a row has 14 bytes up to a length of 56.
    fn shards() -> ShardCount {
        ShardCount::new(10).unwrap()
    }

    #[test]
    fn any_rows_with_data_and_the_padding_give_the_blob() {
        for (len, data_rows) in [(0, 1), (1, 1), (14, 1), (15, 2), (42, 3), (43, 4), (57, 3)] {
            let data = Bytes::from(Vec::from_iter(1..=len));
            let blob = encode(shards(), data.clone()).unwrap();
            let mut slivers = blob.metadata().padding_slivers();
            assert_eq!(slivers.len(), 4 - data_rows);
            for pair in shards().pairs().rev().take(data_rows) {
                let row = blob.sliver(Axis::Primary, pair);
                slivers.push(row.with(row.data().clone().into()));
            }
            let read = decode_content(&slivers, Some(blob.metadata()), Check::Default).unwrap();
            assert_eq!(read.to_bytes().unwrap(), data);
        }
    }

    #[test]
    fn a_padding_row_that_is_not_zero_is_not_assumed() {
        let blob = encode(shards(), "short".into()).unwrap();
        let mut hashes = blob.metadata().hashes().to_vec();
        hashes[2 * 64] ^= 1;
        let metadata = Metadata::new(blob.metadata().layout(), hashes.into()).unwrap();
        let pairs = Vec::from_iter(metadata.padding_slivers().iter().map(Sliver::pair));
        assert_eq!(pairs, [1, 3].map(PairIndex));
    }

    #[test]
    fn only_enough_true_shares_give_the_metadata() {
        let blob = encode(shards(), "short".into()).unwrap();
        let metadata = blob.metadata();
        let share = |header: &PairHeader| {
            (header.pair(), PairHeader::share_in(shards(), header.bytes()).unwrap().to_vec())
        };
        let headers = metadata.headers([0, 2, 5, 9].map(PairIndex));
        let shares = BTreeMap::from_iter(headers.iter().map(share));
        let rebuild = |change: fn(&mut Vec<u8>)| {
            let mut shares = shares.clone();
            change(shares.get_mut(&PairIndex(5)).unwrap());
            Metadata::from_shares(metadata.id(), metadata.layout(), &shares)
        };
        assert_eq!(rebuild(|_| ()).as_ref(), Some(metadata));
        assert_eq!(rebuild(|share| share[0] ^= 1), None);
        assert_eq!(rebuild(Vec::clear), None);
    }
}
