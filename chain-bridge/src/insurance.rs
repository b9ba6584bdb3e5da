//! Insured storage: sectors, files and replicas as the contract has them, and the calls on them.
//!
//! Amounts are in wei, sizes in bytes, and times in seconds since 1970.

mod calls;
mod claim;
mod draw;
mod policy;
mod records;
mod unsealer;
mod views;

#[doc(hidden)]
pub use self::unsealer::Unsealer;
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
