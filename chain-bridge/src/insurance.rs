//! Insured storage: sectors, files and replicas as the contract has them, and the calls on them.
//!
//! Amounts are in wei, sizes in bytes, and times in seconds since 1970.

mod calls;
mod claim;
mod draw;
mod policy;
mod records;
mod views;

pub use self::{
    claim::{Claim, Unsealed},
    draw::Capacities,
    policy::{Policy, deposit_ratio},
    records::{
        Cover, FileId, FileState, InsuredFile, Price, Replica, ReplicaId, Sector, SectorId,
        Standing,
    },
};
