//! Choosing the packs whose live bytes are worth copying into new ones.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use floe_codec::ShardCount;
use floe_light::objects::packs::{self, MAX_BATCH_LEN, MAX_PACK_LEN};

use crate::{
    error::Result,
    index::{Rows as _, key, records::Pack},
    status::bill,
    store::{BLOCK_LEN, Store},
};

/// Packs are rewritten once their bill is this many percent of what their live bytes need, and until it is the second.
const BILL_PERCENT: (u64, u64) = (125, 110);
/// Each blob takes gas to renew, so packs of under a sixteenth of the full length are merged once there are this many.
const MAX_SHORT_PACKS: usize = 32;
/// How long a pack that could not be read is left alone.
const PAUSE: Duration = Duration::from_secs(600);
/// How long a rewrite that has not lowered the bill is not tried again by itself.
const RETRY: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy)]
struct Geometry {
    shards: ShardCount,
    /// The plaintext that a full pack has at least, and the length of such a pack.
    full: (u64, u64),
}

impl Geometry {
    fn of(store: &Store) -> Self {
        let plain = u64::from(store.cipher.max_plain_len(store.shards, MAX_PACK_LEN)) - BLOCK_LEN;
        Self { shards: store.shards, full: (plain, store.cipher.encrypted_len(plain)) }
    }

    /// The bill for this many bytes in new packs.
    fn need(self, live: u64) -> u64 {
        let ((plain, len), rest) = (self.full, live % self.full.0);
        let last = if rest == 0 { 0 } else { bill(self.shards, rest + (len - plain)) };
        live / plain * bill(self.shards, len) + last
    }

    /// The packs to rewrite, the most wasteful first. `has_new_pack` says that a pack is being made anyway.
    fn plan(self, mut all: Vec<(u32, Pack)>, has_new_pack: bool) -> Vec<(u32, Pack)> {
        let bill_of = |pack: &Pack| bill(self.shards, pack.blob.len.into());
        let is_short = |pack: &Pack| 16 * u64::from(pack.blob.len) < self.full.1;
        let is_tiny = |pack: &Pack| {
            packs::Pack { id: pack.blob.id(), len: pack.blob.len }.is_tiny(self.shards)
        };
        let need = self.need(all.iter().map(|(_, pack)| u64::from(pack.live)).sum());
        let mut kept_bill: u64 = all.iter().map(|(_, pack)| bill_of(pack)).sum();
        let is_wasteful = kept_bill * 100 > need * BILL_PERCENT.0;
        let merges_short = all.iter().filter(|(_, pack)| is_short(pack)).count() >= MAX_SHORT_PACKS;

        all.sort_by_key(|(_, pack)| (u64::from(pack.live) << 32) / bill_of(pack).max(1));
        let (mut moved, mut read): (u64, u64) = (0, 0);
        all.retain(|(_, pack)| {
            let is_too_dear =
                is_wasteful && (kept_bill + self.need(moved)) * 100 > need * BILL_PERCENT.1;
            let is_chosen =
                is_too_dear || (merges_short && is_short(pack)) || (has_new_pack && is_tiny(pack));
            // A flush waits for this work, so the rest is left to the next.
            if !is_chosen || read >= MAX_BATCH_LEN {
                return false;
            }
            (kept_bill, moved, read) = (
                kept_bill - bill_of(pack),
                moved + u64::from(pack.live),
                read + u64::from(pack.blob.len),
            );
            true
        });
        all
    }
}

#[derive(Default)]
pub(super) struct Compaction {
    unread: HashMap<u32, Instant>,
    /// The bill and the live bytes of the packs when a flush was last begun only to rewrite some.
    last_try: Option<(u64, u64, Instant)>,
}

impl Compaction {
    async fn packs(store: &Store) -> Result<Vec<(u32, Pack)>> {
        let all = store.index.read(|view| view.all::<Pack>(&[key::PACK])).await?;
        Ok(all.into_iter().map(|(row, pack)| (key::first_number(&row) as u32, pack)).collect())
    }

    fn plan(
        &mut self,
        store: &Store,
        mut all: Vec<(u32, Pack)>,
        has_new_pack: bool,
    ) -> Vec<(u32, Pack)> {
        self.unread.retain(|_, since| since.elapsed() < PAUSE);
        all.retain(|(number, _)| !self.unread.contains_key(number));
        Geometry::of(store).plan(all, has_new_pack)
    }

    /// The packs that the next flush is to rewrite.
    pub(super) async fn choose(&mut self, store: &Store) -> Result<Vec<(u32, Pack)>> {
        let has_new_pack = store.index.read(|view| view.has_any(&[key::LOG])).await?;
        Ok(self.plan(store, Self::packs(store).await?, has_new_pack))
    }

    /// Whether to flush for nothing but this. It costs gas, so it is soon repeated only if it has lowered the bill.
    pub(super) async fn is_worthwhile(&mut self, store: &Store) -> Result<bool> {
        let all = Self::packs(store).await?;
        let total: u64 = all.iter().map(|(_, pack)| bill(store.shards, pack.blob.len.into())).sum();
        let live: u64 = all.iter().map(|(_, pack)| u64::from(pack.live)).sum();
        let has_failed = self
            .last_try
            .is_some_and(|last| total >= last.0 && live == last.1 && last.2.elapsed() < RETRY);
        let is_due = !has_failed && !self.plan(store, all, false).is_empty();
        if is_due {
            self.last_try = Some((total, live, Instant::now()));
        }
        Ok(is_due)
    }

    pub(super) fn set_aside(&mut self, unread: Vec<u32>) {
        self.unread.extend(unread.into_iter().map(|number| (number, Instant::now())));
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

    use super::*;
    use crate::index::records::Blob;

    const FULL: u32 = 32 << 20;

    fn geometry() -> Geometry {
        Geometry { shards: ShardCount::new(1000).unwrap(), full: (FULL.into(), FULL.into()) }
    }

    fn pack(len: u32, live: u32) -> Pack {
        Pack { blob: Blob { id: Vec::new(), len }, live, ..Pack::default() }
    }

    #[test]
    fn rewriting_ends_with_a_bill_near_the_need_whatever_was_deleted() {
        let geometry = geometry();
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let (count, longest) = (random.random_range(1..60), FULL >> random.random_range(0..12));
            let mut all = Vec::from_iter((0..count).map(|number| {
                let len = random.random_range(1..=longest);
                (number, pack(len, random.random_range(1..=len)))
            }));
            let need = geometry.need(all.iter().map(|(_, pack)| u64::from(pack.live)).sum());
            for round in 1.. {
                let chosen = geometry.plan(all.clone(), false);
                if chosen.is_empty() {
                    break;
                }
                assert!(round < 20, "seed {seed}");
                all.retain(|one| !chosen.contains(one));
                let moved: u32 = chosen.iter().map(|(_, pack)| pack.live).sum();
                let lens = (0..moved).step_by(FULL as usize).map(|start| FULL.min(moved - start));
                all.extend((100 * round..).zip(lens.map(|len| pack(len, len))));
            }
            let total: u64 =
                all.iter().map(|(_, pack)| bill(geometry.shards, pack.blob.len.into())).sum();
            assert!(total * 4 <= need * 5 && all.len() < 60 + MAX_SHORT_PACKS, "seed {seed}");
        }
    }

    #[test]
    fn only_a_new_pack_takes_in_a_tiny_one_and_a_few_deletions_rewrite_nothing() {
        let all =
            vec![(0, pack(FULL, FULL / 10 * 9)), (1, pack(5000, 5000)), (2, pack(FULL, FULL))];
        assert_eq!(geometry().plan(all.clone(), false), []);
        assert_eq!(geometry().plan(all.clone(), true), all[1..2]);
    }
}
