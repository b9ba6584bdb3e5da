//! Collecting encoded blobs until they are enough to share a transaction or an audit.

use std::mem;

use floe_chain::Rules;
use floe_codec::Layout;
use floe_proto::audit::Challenge;

/// Blobs that wait for one another. Their slivers take room, so their number and their size are bounded.
#[derive(Debug)]
pub struct BlobBatch<T> {
    items: Vec<T>,
    stored_size: u64,
    max_blobs: usize,
    max_stored_size: u64,
}

impl<T> BlobBatch<T> {
    /// A batch whose blobs are registered in one transaction.
    pub(super) fn for_storing(rules: Rules) -> Self {
        Self::new(rules.max_batch, 128 << 20)
    }

    /// A batch whose blobs are audited with one challenge.
    pub fn for_auditing() -> Self {
        Self::new(Challenge::MAX_BLOBS, 256 << 20)
    }

    fn new(max_blobs: usize, max_stored_size: u64) -> Self {
        Self { items: Vec::new(), stored_size: 0, max_blobs, max_stored_size }
    }

    /// Adds the item for a blob with this layout.
    pub fn push(&mut self, item: T, layout: Layout) {
        self.items.push(item);
        self.stored_size += layout.stored_size();
    }

    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Whether it should be taken now.
    pub fn is_full(&self) -> bool {
        self.items.len() >= self.max_blobs || self.stored_size >= self.max_stored_size
    }

    /// Empties it, and returns the items in the order in which they were added.
    pub fn take(&mut self) -> Vec<T> {
        self.stored_size = 0;
        mem::take(&mut self.items)
    }
}
