//! What Floe's participants say to one another: wire messages, signed statements, and the keys
//! and committees that give them meaning.
//!
//! [`wire`] holds messages as they arrive, which is untrusted. The other types are built from them
//! by conversions that check every count, length and index. Signatures are checked apart from
//! that, against a [`Committee`].

mod address;
pub mod audit;
mod bitmap;
mod bls;
mod certificate;
mod committee;
pub mod files;
#[cfg(test)]
mod pins;
mod round;
mod statement;
pub mod wire;

pub use address::{AddressRecord, Identity, ParseAddressError, PeerAddress, PeerKey, is_quic};
pub use alloy_primitives::{Address, U256};
pub use bls::{PublicKey, SecretKey, Signature};
pub use certificate::{Certificate, CertificateError, Invalidity, StorageCertificate};
pub use committee::{Committee, Committees, Epoch, Member, Seat};
pub use libp2p_identity::PeerId;
pub use multiaddr::Multiaddr;
pub use round::{Notice, Post, Round, Seats, Timetable, Topic};
pub use statement::{Domain, RegistrationId, Statement};
