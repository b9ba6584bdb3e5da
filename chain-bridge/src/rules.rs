//! What differs between the versions of the contracts.
//!
//! Callers ask a network's [`Rules`] what it can do, and never compare version numbers.

use std::borrow::Cow;

use alloy::sol_types::SolCall;

use crate::{ChainError, abi::Floe};

const WORD: usize = 32;
/// The views whose answers have grown at the end, each with its words in version 1 and now.
const GROWN_VIEWS: [([u8; 4], usize, usize); 2] =
    [(Floe::clockCall::SELECTOR, 26, 38), (Floe::parametersCall::SELECTOR, 8, 11)];

/// What a network's contracts can do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The version of the contracts.
    pub version: u32,
    /// The most blobs that one transaction registers or certifies.
    pub max_batch: usize,
    /// Whether one call can also extend, delete or look up a batch, and one signature can certify it.
    pub has_batch_calls: bool,
    /// Whether a handover that lacks a quorum goes on with the members that run.
    pub drops_absent_members: bool,
    /// Whether the contracts can be upgraded. Such contracts also have names, a write fee, held fees,
    /// and nodes whose keys and operators can change.
    pub is_upgradeable: bool,
    /// Whether the committee checks the proofs of insured storage, and the chain only those in disputes.
    pub committee_checks_insurance: bool,
}

impl Rules {
    /// The version that new networks get.
    pub const NEWEST_VERSION: u32 = 2;

    /// The rules of a version. A later one than this release knows has kept all that version 2 can do.
    pub fn of(version: u32) -> Self {
        let is_new = version >= 2;
        Self {
            version: version.max(1),
            max_batch: if is_new { 256 } else { 24 },
            has_batch_calls: is_new,
            drops_absent_members: is_new,
            is_upgradeable: is_new,
            committee_checks_insurance: is_new,
        }
    }

    /// The most registrations that one transaction extends or deletes.
    pub fn max_changes(self) -> usize {
        if self.has_batch_calls { self.max_batch } else { 1 }
    }

    /// Fails on a network of version 1. `feature` names what the caller needs, for the error.
    pub fn require(self, feature: &'static str) -> Result<(), ChainError> {
        self.is_upgradeable.then_some(()).ok_or(ChainError::Unsupported { feature })
    }
}

/// A view's answer, with zeros for the fields that version 1 lacks.
pub(crate) fn padded<C: SolCall>(answer: &[u8]) -> Cow<'_, [u8]> {
    let is_old =
        |view: &&([u8; 4], usize, usize)| (view.0, WORD * view.1) == (C::SELECTOR, answer.len());
    match GROWN_VIEWS.iter().find(is_old) {
        Some((_, old, new)) => [answer, &vec![0; WORD * (new - old)]].concat().into(),
        None => answer.into(),
    }
}
