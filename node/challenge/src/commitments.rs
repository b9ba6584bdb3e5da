//! Committing to evidence first, and showing it afterwards.
//!
//! Blobs have to be withheld only until a member has fixed its evidence, which takes one short message to each
//! witness. Sending and checking the evidence may then take minutes, and keeps no reader waiting.
//!
//! A witness records a member's first commitment, if that comes before the deadline, and signs only for evidence
//! that matches it. A node serves the member's blobs again once `n - f` shards say that they have recorded one.
//! At most `f` honest shards have none by then, so every quorum has an honest witness whose record is older than
//! anything that the member could fetch.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use floe_codec::BlobId;
use floe_proto::{Committee, Seat, Seats};
use sha2::{Digest as _, Sha256};

use crate::Coin;

/// The length of a manifest's entry.
const ENTRY_LEN: usize = 64;

/// The blobs that a member can show in a round, each as its ID and the hash of its evidence.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Manifest(Bytes);

/// The coin comes first, or a cheater could keep these hashes in place of its slivers.
fn hash_of(coin: Coin, evidence: &[u8]) -> [u8; 32] {
    Sha256::new().chain_update(coin.0).chain_update(evidence).finalize().into()
}

impl Manifest {
    /// Lists this evidence, in its order.
    pub fn new<'a>(coin: Coin, evidence: impl Iterator<Item = (BlobId, &'a Bytes)>) -> Self {
        Self(evidence.flat_map(|(id, bytes)| [id.0, hash_of(coin, bytes)]).flatten().collect())
    }

    /// Reads a manifest that a member has sent.
    pub fn from_bytes(bytes: Bytes) -> Option<Self> {
        bytes.len().is_multiple_of(ENTRY_LEN).then_some(Self(bytes))
    }

    /// Its form on the wire.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    /// What the member sends first.
    pub fn commitment(&self) -> [u8; 32] {
        Sha256::digest(&self.0).into()
    }

    /// The blobs, in their order.
    pub fn ids(&self) -> impl Iterator<Item = BlobId> {
        self.0.as_chunks::<ENTRY_LEN>().0.iter().map(|entry| BlobId(entry.as_chunks().0[0]))
    }

    /// Whether the entry at `place` was made from this evidence.
    pub fn matches(&self, place: usize, coin: Coin, evidence: &[u8]) -> bool {
        let entry = self.0.as_chunks::<ENTRY_LEN>().0.get(place);
        entry.is_some_and(|entry| entry[32..] == hash_of(coin, evidence))
    }
}

/// The commitments that one node has recorded in a round, and those that the others say they have.
#[derive(Debug)]
pub struct Commitments {
    committee: Arc<Committee>,
    own: Seat,
    /// It is `None` if the node is no witness in this round.
    deadline: Option<u64>,
    hashes: BTreeMap<Seat, [u8; 32]>,
    /// The keys of `hashes`.
    recorded: Seats,
    /// For each seat, the witnesses that have its commitment, and their shards.
    witnesses: Vec<(Seats, usize)>,
}

impl Commitments {
    /// A node that has restarted within the round must give no `deadline`. It has forgotten what it recorded, and
    /// could take a second commitment from a member whose blobs it has helped to release.
    pub fn new(committee: Arc<Committee>, own: Seat, deadline: Option<u64>) -> Self {
        let witnesses = vec![Default::default(); committee.members().len()];
        Self {
            committee,
            own,
            deadline,
            hashes: BTreeMap::new(),
            recorded: Seats::default(),
            witnesses,
        }
    }

    /// Takes a member's commitment at the time `now`, unless it has one or the time is up.
    pub fn record(&mut self, now: u64, seat: Seat, hash: [u8; 32]) {
        if self.deadline.is_some_and(|deadline| now < deadline) {
            self.hashes.entry(seat).or_insert(hash);
            self.recorded.add(seat);
            self.handle_recorded(self.own, Seats::from_iter([seat]));
        }
    }

    /// The seats whose commitment this node has.
    pub fn recorded(&self) -> Seats {
        self.recorded
    }

    /// Takes a witness's word that it has the commitments of these seats.
    pub fn handle_recorded(&mut self, witness: Seat, seats: Seats) {
        let shards = self.committee.weight([witness]);
        for (seat, (known, weight)) in self.committee.seats().zip(&mut self.witnesses) {
            if seats.has(seat) && !known.has(witness) {
                known.add(witness);
                *weight += shards;
            }
        }
    }

    /// The seats whose evidence is fixed, so that their blobs may be served.
    pub fn released(&self) -> Seats {
        let (seats, quorum) = (self.committee.seats(), self.committee.shards().quorum());
        seats
            .zip(&self.witnesses)
            .filter(|(_, known)| known.1 >= quorum)
            .map(|(seat, _)| seat)
            .collect()
    }

    /// Whether this is the manifest that the member has committed to.
    pub fn is_opened_by(&self, seat: Seat, manifest: &Manifest) -> bool {
        self.hashes.get(&seat) == Some(&manifest.commitment())
    }
}
