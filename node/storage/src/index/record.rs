//! What the index keeps about one blob.

use floe_chain::{BlobState, BlobStatus};
use floe_codec::BlobId;
use floe_proto::{Epoch, RegistrationId};
use prost::Message as _;

use crate::store::checksum;

/// The states, in the order of their numbers on the disk.
const STATES: [BlobState; 6] = [
    BlobState::Unknown,
    BlobState::Registered,
    BlobState::Certified,
    BlobState::Expired,
    BlobState::Deleted,
    BlobState::Invalid,
];

/// A blob's status in the newest block, when the index last read it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BlobRecord {
    pub(crate) state: BlobState,
    /// It is set while the node has to keep the blob. That includes a deleted blob until its deletion is
    /// final, because a reorganisation could bring it back after a handover had ended without it.
    pub(crate) live: Option<LiveBlob>,
    /// If the blob is invalid, the block that has the evidence.
    pub(crate) evidence_block: Option<u64>,
    /// The epoch in which this was read.
    pub(crate) read_in: Epoch,
    /// The newest registration, of any blob, when this was read.
    pub(crate) last_registration: RegistrationId,
    /// The time of the newest block when the index last found the blob in the journal. So the blob has been neither
    /// certified nor deleted since.
    pub(crate) named_at: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LiveBlob {
    pub(crate) length: u64,
    /// The epoch of its latest certification.
    pub(crate) certified_in: Epoch,
    /// Its term ends when this epoch begins, unless it has been extended since it was read.
    pub(crate) end: Epoch,
}

#[derive(prost::Message)]
struct Row {
    #[prost(uint32, tag = "1")]
    state: u32,
    #[prost(uint32, tag = "2")]
    read_in: u32,
    #[prost(uint64, tag = "3")]
    last_registration: u64,
    /// It is present if the blob is live.
    #[prost(uint64, optional, tag = "4")]
    length: Option<u64>,
    #[prost(uint32, tag = "5")]
    certified_in: u32,
    #[prost(uint32, tag = "6")]
    end: u32,
    #[prost(uint64, optional, tag = "7")]
    evidence_block: Option<u64>,
    #[prost(uint64, tag = "8")]
    named_at: u64,
}

impl BlobRecord {
    /// `kept` is the status in which a certified blob counts as such until its deletion is final.
    pub(super) fn new(newest: BlobStatus, kept: BlobStatus) -> Self {
        let live = || {
            Some(LiveBlob {
                length: kept.length?,
                certified_in: kept.certified_in?,
                end: kept.end_epoch?,
            })
        };
        Self {
            state: newest.state,
            live: live(),
            evidence_block: newest.evidence_block,
            read_in: newest.epoch,
            last_registration: newest.last_registration,
            named_at: 0,
        }
    }

    /// Whether the blob has been deleted in a block that is not final.
    pub(super) fn awaits_finality(&self) -> bool {
        self.live.is_some() && self.state != BlobState::Certified
    }

    /// Whether both say the same of the blob, whenever they were read.
    pub(super) fn agrees_with(&self, other: &Self) -> bool {
        (self.state, self.live) == (other.state, other.live)
    }

    pub(super) fn encode(&self, id: BlobId) -> Vec<u8> {
        let row = Row {
            state: STATES.iter().position(|state| *state == self.state).unwrap_or(0) as u32,
            read_in: self.read_in.0,
            last_registration: self.last_registration.0,
            length: self.live.map(|live| live.length),
            certified_in: self.live.map_or(0, |live| live.certified_in.0),
            end: self.live.map_or(0, |live| live.end.0),
            evidence_block: self.evidence_block,
            named_at: self.named_at,
        };
        checksum::close(&id.0, row.encode_to_vec())
    }

    /// Returns `None` if the value is damaged.
    pub(super) fn decode(id: BlobId, value: &[u8]) -> Option<Self> {
        let row = Row::decode(checksum::open(&id.0, value)?).ok()?;
        let live = |length: u64| LiveBlob {
            length,
            certified_in: Epoch(row.certified_in),
            end: Epoch(row.end),
        };
        Some(Self {
            state: *STATES.get(row.state as usize)?,
            live: row.length.map(live),
            evidence_block: row.evidence_block,
            read_in: Epoch(row.read_in),
            last_registration: RegistrationId(row.last_registration),
            named_at: row.named_at,
        })
    }
}
