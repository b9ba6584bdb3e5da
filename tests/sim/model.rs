//! The plain model: what was stored, what clients were told, what nodes have signed for, and who had a fault when.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use bytes::Bytes;
use floe_chain::insurance::FileId;
use floe_codec::{BlobId, Encoding, ShardIndex};
use floe_proto::{Epoch, RegistrationId, wire};

use crate::process;

/// How long after a fault its machine still counts as disturbed. A node may take 30 s to dial a member again, and 10 s
/// to read the chain.
pub(crate) const RECOVERY: Duration = Duration::from_secs(45);

pub(crate) struct Blob {
    pub(crate) data: Bytes,
    pub(crate) encoding: Encoding,
    pub(crate) writer: usize,
    /// The term that its writer has asked for, and the epochs by which it has asked to extend that.
    pub(crate) term: u32,
    pub(crate) extensions: u32,
    /// The epoch in which the writer has stopped trying to store it.
    pub(crate) last_try: Option<Epoch>,
    /// The end that the writer was last told, with the chain's height then. Asking for a deletion takes it away.
    pub(crate) promised_end: Option<(Epoch, u64)>,
    /// When its writer last began to store it again after a deletion.
    pub(crate) stored_again: Option<Duration>,
}

pub(crate) type Shards = BTreeSet<ShardIndex>;

/// What a node has found in its own store.
pub(crate) struct Inventory {
    /// When it began to look, and its epoch then.
    pub(crate) time: Duration,
    pub(crate) epoch: Epoch,
    pub(crate) blobs: BTreeMap<BlobId, Shards>,
}

/// A node's signature on an upload.
pub(crate) struct Signature {
    pub(crate) node: usize,
    pub(crate) time: Duration,
    pub(crate) blob: BlobId,
    pub(crate) registration: RegistrationId,
    pub(crate) epoch: Epoch,
}

/// What a fault is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Machine(usize),
    /// The blocks themselves, for everyone who sends a transaction.
    Chain,
}

#[derive(Default)]
pub(crate) struct Model {
    pub(crate) blobs: BTreeMap<BlobId, Blob>,
    pub(crate) insured: BTreeMap<FileId, Bytes>,
    /// These wait for the observer, which takes them in their order.
    pub(crate) signatures: Vec<Signature>,
    pub(crate) inventories: Vec<(usize, Inventory)>,
    disturbances: BTreeMap<Subject, Vec<Range<Duration>>>,
    /// When the faults and the writes have stopped.
    pub(crate) calm_since: Option<Duration>,
    /// Whether the run has left the assumptions of `docs/security.md`, after which data may be lost.
    pub(crate) is_beyond_assumptions: bool,
    pub(crate) is_finished: bool,
}

thread_local! {
    static MODEL: RefCell<Model> = RefCell::default();
}

pub(crate) fn with<T>(work: impl FnOnce(&mut Model) -> T) -> T {
    MODEL.with_borrow_mut(work)
}

pub(crate) fn is_calm() -> bool {
    with(|model| model.calm_since.is_some())
}

impl Model {
    pub(crate) fn note_signature(&mut self, node: usize, offer: &wire::Store) {
        self.signatures.push(Signature {
            node,
            time: process::now(),
            blob: wire::blob_id(&offer.blob_id).expect("clients are honest"),
            registration: RegistrationId(offer.registration),
            epoch: Epoch(offer.epoch),
        });
    }

    /// Notes a fault that begins now.
    pub(crate) fn disturb(&mut self, subject: Subject, duration: Duration) {
        let now = process::now();
        self.disturbances.entry(subject).or_default().push(now..now + duration + RECOVERY);
    }

    /// The longest time without a break in which a machine or the chain had a fault, or was recovering from one.
    pub(crate) fn longest_disturbance(&self, machine: usize) -> Duration {
        let subjects = [Subject::Machine(machine), Subject::Chain];
        let mut faults = Vec::from_iter(
            subjects.iter().filter_map(|subject| self.disturbances.get(subject)).flatten(),
        );
        faults.sort_by_key(|fault| fault.start);
        let (mut stretch, mut longest) = (Range::default(), Duration::ZERO);
        for fault in faults {
            stretch = if fault.start > stretch.end {
                fault.clone()
            } else {
                stretch.start..stretch.end.max(fault.end)
            };
            longest = longest.max(stretch.end - stretch.start);
        }
        longest
    }

    /// Whether a fault may have kept a machine's transactions out of the blocks.
    pub(crate) fn is_kept_from_chain(&self, machine: usize, time: &Range<Duration>) -> bool {
        self.is_disturbed(Subject::Machine(machine), time)
            || self.is_disturbed(Subject::Chain, time)
    }

    pub(crate) fn is_disturbed(&self, subject: Subject, time: &Range<Duration>) -> bool {
        let mut faults = self.disturbances.get(&subject).into_iter().flatten();
        faults.any(|fault| fault.start <= time.end && time.start <= fault.end)
    }
}
