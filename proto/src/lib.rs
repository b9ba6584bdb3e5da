//! What Floe's participants say to one another: wire messages, signed statements, and the keys
//! and committees that give them meaning.
//!
//! `wire` holds messages as they arrive, which is untrusted. The other types are built from them
//! by conversions that check every count, length and index. Signatures are checked apart from
//! that, against a `Committee`.
//!
//! The public API is the few types that `floe-chain` and `floe-light` re-export, and `floe.proto`.
//! The rest is for Floe's own crates.

mod address;
#[doc(hidden)]
pub mod audit;
mod batch;
mod bitmap;
mod bls;
mod certificate;
mod committee;
#[doc(hidden)]
pub mod files;
mod pass_list;
#[cfg(test)]
mod pins;
mod quorum;
mod round;
mod schedule;
mod statement;
#[doc(hidden)]
pub mod time;
#[doc(hidden)]
pub mod wire;

pub use alloy_primitives::{Address, U256};
pub use libp2p_identity::PeerId;
pub use multiaddr::Multiaddr;

#[doc(hidden)]
pub use self::{
    address::{AddressRecord, Identity, is_named_quic, is_quic},
    batch::{BatchCertificate, BatchEntry},
    bls::{PublicKey, SecretKey, Signature, SignatureCache, cache_signatures},
    certificate::{
        Certificate, CertificateError, Invalidity, StorageCertificate, join as join_signatures,
    },
    committee::{Committee, Committees, Member, Seat},
    pass_list::{PassList, SignedPassList},
    quorum::Quorum,
    round::{DkgMessage, Post, Round, Seats, Timetable, Topic},
    schedule::{Rounds, Schedule},
    statement::{Domain, Statement},
};
pub use self::{
    address::{ParseAddressError, PeerAddress, PeerKey},
    committee::Epoch,
    files::FileError,
    statement::RegistrationId,
};
