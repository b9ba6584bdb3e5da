//! Certifying many registrations with one signature.

use std::collections::BTreeMap;

use alloy_primitives::keccak256;
use bytes::Bytes;
use floe_codec::BlobId;

use crate::{
    Committee, Epoch, RegistrationId, Seat, Signature,
    certificate::join,
    wire::{self, Malformed},
};

/// One registration of a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BatchEntry {
    /// Its number.
    pub registration: RegistrationId,
    /// Its blob.
    pub blob: BlobId,
    /// The blob's length that it has paid for.
    pub length: u64,
}

impl BatchEntry {
    /// The most entries in a batch.
    pub const MAX_COUNT: usize = 256;

    /// A running hash over the entries, which the contract works out again from its own records.
    pub(crate) fn digest(entries: &[Self]) -> [u8; 32] {
        entries.iter().fold([0; 32], |digest, Self { registration, blob, length }| {
            keccak256(
                [&digest[..], &registration.0.to_be_bytes(), &blob.0, &length.to_be_bytes()]
                    .concat(),
            )
            .0
        })
    }

    /// Reads the entries of a request.
    pub fn read_all(request: &wire::Confirm) -> Result<Vec<Self>, Malformed> {
        if !(1..=Self::MAX_COUNT).contains(&request.entries.len()) {
            return Err(Malformed("batch"));
        }
        let read = |entry: &wire::BatchEntry| {
            let blob = wire::blob_id(&entry.blob_id)?;
            Ok(Self {
                registration: RegistrationId(entry.registration),
                blob,
                length: entry.length,
            })
        };
        request.entries.iter().map(read).collect()
    }
}

impl From<&BatchEntry> for wire::BatchEntry {
    fn from(entry: &BatchEntry) -> Self {
        Self {
            registration: entry.registration.0,
            blob_id: wire::blob_id_bytes(entry.blob),
            length: entry.length,
        }
    }
}

/// The claim that a quorum of shards acknowledged all of some registrations in one epoch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BatchCertificate {
    /// The registrations, in the order in which they were signed.
    pub registrations: Vec<RegistrationId>,
    /// The epoch whose committee signed.
    pub epoch: Epoch,
    /// The seats that signed, as a bitmap.
    pub signers: Bytes,
    /// The sum of their signatures.
    pub signature: Signature,
}

impl BatchCertificate {
    /// Joins acknowledgements without checking or counting them. `None` if there are none.
    pub fn aggregate(
        committee: &Committee,
        entries: &[BatchEntry],
        acknowledgements: &BTreeMap<Seat, Signature>,
    ) -> Option<Self> {
        let (signers, signature) = join(committee, acknowledgements)?;
        let registrations = entries.iter().map(|entry| entry.registration).collect();
        Some(Self { registrations, epoch: committee.epoch(), signers, signature })
    }
}
