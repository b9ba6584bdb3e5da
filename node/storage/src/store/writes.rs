//! The blobs that are being written at present, by an upload or by healing.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Mutex, MutexGuard, PoisonError},
};

use floe_codec::BlobId;

/// The collector and the healer leave these blobs alone for now. That only saves work: it is the
/// [`GcWatermark`](super::GcWatermark) that keeps a blob from being dropped too early.
#[derive(Default)]
pub(crate) struct ActiveWrites(Mutex<HashMap<BlobId, usize>>);

/// A write counts as active until this is dropped.
pub(crate) struct WriteGuard<'a>(&'a ActiveWrites, BlobId);

impl ActiveWrites {
    pub(crate) fn begin(&self, id: BlobId) -> WriteGuard<'_> {
        *self.counts().entry(id).or_default() += 1;
        WriteGuard(self, id)
    }

    pub(crate) fn contains(&self, id: BlobId) -> bool {
        self.counts().contains_key(&id)
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<BlobId, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        match self.0.counts().entry(self.1) {
            Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
            Entry::Occupied(count) => drop(count.remove()),
            Entry::Vacant(_) => {}
        }
    }
}
