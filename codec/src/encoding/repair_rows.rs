//! The primary slivers beyond the source rows, computed when they are read and cached in a temporary file.
//!
//! They take twice the blob's size, and each depends on all of the blob. So the cache holds only a
//! part of them, and a miss extends all source columns again. That pass fills the whole cache with the
//! rows that each reader will want next. Sending a blob to all nodes takes a handful of passes.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fs::File,
    os::unix::fs::FileExt as _,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use rustix::{
    fs::{FallocateFlags, fallocate},
    io::Errno,
};

use crate::{
    Axis, SpillError,
    content::Storage,
    rows::{Buffers, ExtendedRows},
    wide::{Code, Lines},
    workers::{self, Threads},
};

/// The room that an encoding may take in temporary files, in percent of its blob.
pub(super) const MAX_SPILLED_PERCENT: u64 = 108;
/// With this much room all rows fit, so that they take one pass.
pub(super) const ALL_SPILLED_PERCENT: u64 = 255;
/// After this many passes all rows are kept, so that no order of reading takes long.
const MAX_PASSES: usize = 32;

/// The rows that one reader has yet to finish, in its order.
type Wanted = Mutex<VecDeque<usize>>;

/// A reader's notice of the slivers that it will read. Dropping it withdraws the notice.
#[derive(Debug)]
pub struct ReadPlan(#[expect(dead_code, reason = "it only keeps the rows wanted")] Arc<Wanted>);

#[derive(Debug)]
pub(super) struct RepairRows {
    rows: Arc<ExtendedRows>,
    /// The number of rows that the cache has room for.
    capacity: usize,
    /// These have a lock of their own, so that adding a plan never waits for a pass.
    plans: Mutex<Vec<Weak<Wanted>>>,
    cache: Mutex<Cache>,
}

#[derive(Debug)]
struct Cache {
    file: File,
    /// The place in the file of each row that is there, counted in rows.
    slots: BTreeMap<usize, usize>,
    passes: usize,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl RepairRows {
    /// This reserves the cache's room on the disk, so that a lack of it shows before anything is paid.
    pub(super) fn new(rows: Arc<ExtendedRows>, percent: u64) -> Result<Self, SpillError> {
        let row_len = rows.layout.sliver_len(Axis::Primary) as u64;
        let capacity = (rows.layout.blob_len() * percent / 100 - rows.spilled_len()) / row_len;
        let file = tempfile::tempfile().map_err(SpillError::new)?;
        match fallocate(&file, FallocateFlags::empty(), 0, capacity * row_len) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::INTR) => {}
            Err(error) => return Err(SpillError::new(error.into())),
        }
        let cache = Cache { file, slots: BTreeMap::new(), passes: 0 }.into();
        Ok(Self { rows, capacity: capacity as usize, plans: Mutex::default(), cache })
    }

    pub(super) fn plan(&self, rows: VecDeque<usize>) -> ReadPlan {
        let (wanted, mut plans) = (Arc::new(Mutex::new(rows)), lock(&self.plans));
        plans.retain(|plan| plan.strong_count() > 0);
        plans.push(Arc::downgrade(&wanted));
        ReadPlan(wanted)
    }

    fn live_plans(&self) -> Vec<Arc<Wanted>> {
        lock(&self.plans).iter().filter_map(Weak::upgrade).collect()
    }

    fn row_len(&self) -> u64 {
        self.rows.layout.sliver_len(Axis::Primary) as u64
    }

    /// The rows that the cache should hold after a miss: the missed one, then the next of each plan
    /// in turn, and then those that follow the missed one.
    fn choose(&self, missed: usize, passes: usize) -> BTreeSet<usize> {
        let layout = self.rows.layout;
        let count = layout.shards().get() - layout.shards().threshold(Axis::Primary);
        let capacity = if passes < MAX_PASSES { self.capacity } else { count };
        let plans = Vec::from_iter(self.live_plans().iter().map(|plan| lock(plan).clone()));
        let is_planned = plans.iter().any(|plan| plan.contains(&missed));
        let mut chosen = BTreeSet::from([missed]);
        for turn in 0..count {
            let planned = plans.iter().filter_map(|plan| plan.get(turn).copied());
            let guessed = (!is_planned || capacity == count).then_some((missed + turn) % count);
            for row in planned.chain(guessed) {
                if chosen.len() < capacity {
                    chosen.insert(row);
                }
            }
        }
        chosen
    }

    /// Makes one pass over the source columns, after which the cache has the missed row.
    fn refill(&self, cache: &mut Cache, missed: usize) -> Result<(), SpillError> {
        let mut chosen = self.choose(missed, cache.passes);
        cache.passes += 1;
        cache.slots.retain(|row, _| chosen.remove(row));
        let taken = BTreeSet::from_iter(cache.slots.values().copied());
        let new =
            Vec::from_iter(chosen.into_iter().zip((0..).filter(|slot| !taken.contains(slot))));
        // Each step makes a write for every row, so it takes more columns than other passes do.
        let (code, step) =
            (Code::along(self.rows.layout, Axis::Secondary), self.rows.columns_at_a_time(2));
        let (width, size) = (self.rows.layout.shards().threshold(Axis::Secondary), code.size);
        workers::run(
            Threads::New,
            (0..width).step_by(step),
            Buffers::for_lines(code, step),
            |own, first| {
                let count = step.min(width - first);
                let (bytes, stride) =
                    (self.rows.load(first..first + count, &mut own.input)?, count * size);
                let pieces = own.output.first(new.len() * stride);
                own.extender.extend(Lines::Crossing { bytes, stride, count }, |line, strip| {
                    for ((row, _), piece) in new.iter().zip(pieces.chunks_exact_mut(stride)) {
                        piece[line * size..][..strip.len() * size]
                            .copy_from_slice(strip.repair(*row));
                    }
                });
                new.iter().zip(pieces.chunks_exact(stride)).try_for_each(|((_, slot), piece)| {
                    let offset = *slot as u64 * self.row_len() + (first * size) as u64;
                    cache.file.write_all_at(piece, offset).map_err(SpillError::new)
                })
            },
        )?;
        cache.slots.extend(new);
        Ok(())
    }

    /// Notes that a row has been read to its end, by a reader whose plan has it next.
    fn finish(&self, row: usize) {
        for plan in self.live_plans() {
            lock(&plan).pop_front_if(|next| *next == row);
        }
    }
}

/// As storage, it is those slivers one after the other. No read spans two of them.
impl Storage for RepairRows {
    fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<(), SpillError> {
        let (row, skip) = ((offset / self.row_len()) as usize, offset % self.row_len());
        let mut cache = lock(&self.cache);
        if !cache.slots.contains_key(&row) {
            self.refill(&mut cache, row)?;
        }
        Storage::read_at(&cache.file, cache.slots[&row] as u64 * self.row_len() + skip, out)?;
        if skip + out.len() as u64 == self.row_len() {
            self.finish(row);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng as _, SeedableRng as _, rngs::StdRng, seq::SliceRandom as _};

    use super::*;
    use crate::{EncodedBlob, Layout, PairIndex, ShardCount, encode};

    /// A blob with 34 source rows and 66 repair rows, of which the cache holds 36.
    fn blob() -> (EncodedBlob, RepairRows) {
        let (shards, mut data) = (ShardCount::new(100).unwrap(), vec![0; 34 * 67 * 70]);
        StdRng::seed_from_u64(1).fill_bytes(&mut data);
        let layout = Layout::new(shards, data.len() as u64).unwrap();
        let rows = ExtendedRows::new(layout, data.clone().into(), crate::rows::IN_MEMORY).unwrap();
        (
            encode(shards, data.into()).unwrap(),
            RepairRows::new(rows.into(), MAX_SPILLED_PERCENT).unwrap(),
        )
    }

    /// Checks each row, and returns the number of passes and the rows that the file has room for.
    fn read(
        blob: &EncodedBlob,
        rows: &RepairRows,
        order: impl IntoIterator<Item = usize>,
    ) -> (usize, u64) {
        let mut out = vec![0; rows.row_len() as usize];
        for row in order {
            let (start, (head, tail)) = (row as u64 * rows.row_len(), out.split_at_mut(99));
            rows.read_at(start, head).unwrap();
            rows.read_at(start + 99, tail).unwrap();
            assert!(
                out == blob.sliver(Axis::Primary, PairIndex(34 + row as u16)).data()[..],
                "{row}"
            );
        }
        let cache = lock(&rows.cache);
        (cache.passes, cache.file.metadata().unwrap().len() / rows.row_len())
    }

    #[test]
    fn readers_with_plans_share_their_passes_and_one_that_stalls_holds_up_nobody() {
        let (blob, rows) = blob();
        let _plans =
            [0, 1, 2, 3, 4, 5].map(|reader| rows.plan((11 * reader..11 * reader + 11).collect()));
        let in_turn = (0..11).flat_map(|turn| (0..5).map(move |reader| 11 * reader + turn));
        assert_eq!(read(&blob, &rows, in_turn), (2, 36));
        assert_eq!(read(&blob, &rows, 55..66), (2, 36));
    }

    #[test]
    fn one_reader_needs_no_plan_to_read_in_order() {
        let (blob, rows) = blob();
        assert_eq!(read(&blob, &rows, (20..66).chain(0..20)), (2, 36));
    }

    #[test]
    fn reading_in_no_order_takes_a_bounded_number_of_passes() {
        let ((blob, rows), mut order) = (blob(), Vec::from_iter((0..300).map(|row| row % 66)));
        order.shuffle(&mut StdRng::seed_from_u64(2));
        assert_eq!(read(&blob, &rows, order), (MAX_PASSES + 1, 66));
    }
}
