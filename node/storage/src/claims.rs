//! The blobs that are being written at present, by an upload or by healing.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Mutex, MutexGuard, PoisonError},
};

use floe_codec::BlobId;

/// Spares work and no more: what keeps data safe is the [`Mark`](crate::store::Mark).
#[derive(Default)]
pub(crate) struct Claims(Mutex<HashMap<BlobId, usize>>);

/// Lasts until it is dropped.
pub(crate) struct Claim<'a>(&'a Claims, BlobId);

impl Claims {
    pub(crate) fn claim(&self, id: BlobId) -> Claim<'_> {
        *self.counts().entry(id).or_default() += 1;
        Claim(self, id)
    }

    pub(crate) fn is_claimed(&self, id: BlobId) -> bool {
        self.counts().contains_key(&id)
    }

    fn counts(&self) -> MutexGuard<'_, HashMap<BlobId, usize>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        match self.0.counts().entry(self.1) {
            Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
            Entry::Occupied(count) => drop(count.remove()),
            Entry::Vacant(_) => {}
        }
    }
}
