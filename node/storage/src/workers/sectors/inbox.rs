//! The segments of insured files that the service has received, and that wait in memory to be sealed.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_codec::seal::Word;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

const MAX_BYTES: usize = 256 << 20;

/// Each segment by its root, with its share of the memory.
type Segments = HashMap<Word, (Arc<Vec<Word>>, OwnedSemaphorePermit)>;

pub(crate) struct SegmentInbox {
    segments: Mutex<Segments>,
    room: Arc<Semaphore>,
    /// It is notified when a segment arrives, or when else the contract is worth reading at once.
    pub(crate) wake: Notify,
}

impl SegmentInbox {
    pub(crate) fn new() -> Self {
        Self {
            segments: Mutex::default(),
            room: Semaphore::new(MAX_BYTES).into(),
            wake: Notify::new(),
        }
    }

    /// Whether a segment of `len` bytes could be delivered now.
    pub(crate) fn has_room(&self, len: usize) -> bool {
        self.room.available_permits() >= len.min(MAX_BYTES)
    }

    /// Takes a segment that has been checked against its root, unless there is no room.
    pub(crate) fn deliver(&self, root: Word, words: Vec<Word>) -> Option<()> {
        let len = words.as_flattened().len().min(MAX_BYTES);
        let room = self.room.clone().try_acquire_many_owned(len as u32).ok()?;
        self.segments().insert(root, (words.into(), room));
        self.wake.notify_one();
        Some(())
    }

    pub(super) fn segments(&self) -> MutexGuard<'_, Segments> {
        self.segments.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
