//! The one row that says how far a folder is from the network.

use floe_codec::AnyId;
use prost::Message;

use super::records::Blob;

/// The version of the index's keys and records, in a folder and on the network.
pub(crate) const FORMAT: u32 = 1;

/// What goes to the network along with the rows.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Totals {
    /// The versions that are no delete markers, and their bytes.
    #[prost(uint64, tag = 1)]
    pub(crate) objects: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) bytes: u64,
    #[prost(uint64, tag = 3)]
    pub(crate) last_id: u64,
    /// The number of the next pack or blob of the index.
    #[prost(uint32, tag = 4)]
    pub(crate) next_pack: u32,
}

/// Running totals of what users have written through this folder.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Written {
    #[prost(uint64, tag = 1)]
    pub(crate) changes: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) content_bytes: u64,
    #[prost(uint64, tag = 3)]
    pub(crate) row_bytes: u64,
}

/// The rows that have changed from one generation on, as they are stored on the network.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Segment {
    #[prost(uint64, tag = 1)]
    pub(crate) first_generation: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) rows: u64,
    /// The first of these lists the others, and names the segment before.
    #[prost(message, repeated, tag = 3)]
    pub(crate) blobs: Vec<Blob>,
}

/// The whole index as of the end of a generation: a checkpoint, and then segments of changes.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Snapshot {
    #[prost(uint64, tag = 1)]
    pub(crate) generation: u64,
    #[prost(message, repeated, tag = 2)]
    pub(crate) segments: Vec<Segment>,
    #[prost(message, required, tag = 3)]
    pub(crate) covers: Written,
}

impl Snapshot {
    /// What the name on the chain points at.
    pub(crate) fn id(&self) -> Option<AnyId> {
        Some(AnyId::Blob(self.segments.last()?.blobs.first()?.id()))
    }

    pub(crate) fn blobs(&self) -> impl Iterator<Item = &Blob> {
        self.segments.iter().flat_map(|segment| &segment.blobs)
    }
}

/// What the chain has last said about the blobs. Times are seconds since 1970.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Forecast {
    #[prost(uint32, optional, tag = 1)]
    pub(crate) first_expiry_epoch: Option<u32>,
    #[prost(uint64, optional, tag = 2)]
    pub(crate) first_expiry: Option<u64>,
    #[prost(uint64, optional, tag = 3)]
    pub(crate) funded_until: Option<u64>,
    /// The wallet's coins in wei, as a decimal number.
    #[prost(string, optional, tag = 4)]
    pub(crate) balance: Option<String>,
    /// The blobs that are needed, and that the network no longer keeps.
    #[prost(uint64, tag = 5)]
    pub(crate) lost_blobs: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct State {
    #[prost(uint32, tag = 1)]
    pub(crate) format: u32,
    /// The wallet and the contract that the folder belongs to. It is empty until a server has started on it.
    #[prost(string, tag = 2)]
    pub(crate) owner: String,
    #[prost(uint32, tag = 3)]
    pub(crate) shards: u32,
    /// The generation that takes new changes.
    #[prost(uint64, tag = 4)]
    pub(crate) generation: u64,
    #[prost(message, required, tag = 5)]
    pub(crate) totals: Totals,
    #[prost(message, required, tag = 6)]
    pub(crate) written: Written,
    /// The bytes in the log and in the outbox.
    #[prost(uint64, tag = 7)]
    pub(crate) waiting_bytes: u64,
    /// The times of the first change in this generation, and of the first in those before that is not published.
    #[prost(uint64, optional, tag = 8)]
    pub(crate) changed_since: Option<u64>,
    #[prost(uint64, optional, tag = 9)]
    pub(crate) flushing_since: Option<u64>,
    /// What the name points at, and the name's version. It has no segments before the first flush.
    #[prost(message, required, tag = 10)]
    pub(crate) published: Snapshot,
    #[prost(uint64, tag = 11)]
    pub(crate) name_version: u64,
    /// What the name is to point at next. A transaction for that may be under way.
    #[prost(message, optional, tag = 12)]
    pub(crate) pending: Option<Snapshot>,
    /// The index was restored from the network, and the server that has put it there may still run.
    #[prost(bool, tag = 13)]
    pub(crate) is_standby: bool,
    /// Another server has the name.
    #[prost(bool, tag = 14)]
    pub(crate) is_fenced: bool,
    /// A blob of the published index is gone, so the next flush has to store all rows.
    #[prost(bool, tag = 15)]
    pub(crate) needs_checkpoint: bool,
    /// The writes and the packs that the disk has damaged before they were on the network.
    #[prost(uint64, tag = 16)]
    pub(crate) damaged: u64,
    #[prost(message, required, tag = 17)]
    pub(crate) forecast: Forecast,
}

impl State {
    pub(crate) fn empty() -> Self {
        Self { format: FORMAT, generation: 1, ..Self::default() }
    }

    /// What users have written, and is not yet published.
    pub(crate) fn unflushed(&self) -> Written {
        let (all, done) = (self.written, self.published.covers);
        Written {
            changes: all.changes.saturating_sub(done.changes),
            content_bytes: all.content_bytes.saturating_sub(done.content_bytes),
            row_bytes: all.row_bytes.saturating_sub(done.row_bytes),
        }
    }

    /// The bytes that count towards the bound on the log. It falls with each batch of packs that is certified.
    pub(crate) fn backlog(&self) -> u64 {
        self.waiting_bytes.saturating_add(self.unflushed().row_bytes)
    }
}
