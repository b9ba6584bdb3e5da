//! Insured storage: sectors, files and replicas as the contract has them, and the calls on them.
//!
//! Amounts are in wei, sizes in bytes, and times in seconds since 1970.

mod allocation;
mod calls;
mod claim;
mod decisions;
mod draw;
mod placement;
mod policy;
mod records;
mod sync;
mod unsealer;
mod views;

#[doc(hidden)]
pub use self::{
    allocation::{AllocationTable, Counters, Dispute, Transfer, TransferKind},
    decisions::Decision,
    placement::{AllocatedFile, Holding, SectorRecord, SectorTable},
    unsealer::Unsealer,
};
pub use self::{
    claim::{Claim, Unsealed},
    draw::Capacities,
    policy::{Policy, deposit_ratio},
    records::{
        FileId, FileState, InsuranceStatus, InsuredFile, Price, Replica, ReplicaId, Sector,
        SectorId, SectorState,
    },
};

/// The former name of [`InsuranceStatus`].
#[deprecated(note = "renamed to `InsuranceStatus`")]
pub type Cover = InsuranceStatus;
// The former name. It is a re-export because a type alias would break `use Standing::*`.
#[doc(hidden)]
pub use self::records::SectorState as Standing;
