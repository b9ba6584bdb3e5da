//! Certificates: of availability, of invalidity and of storage.

use std::collections::BTreeMap;

use bytes::Bytes;
use floe_codec::BlobId;

use crate::{
    Committee, Epoch, PublicKey, RegistrationId, Seat, Signature, Statement, bitmap,
    wire::{self, Malformed},
};

/// The claim that a quorum of shards acknowledged one registration in one epoch.
///
/// If it verifies and at most `f` shards lie, enough honest shards had the blob on disk to give
/// it back. It does not show that they still do, nor that the writer encoded the blob correctly.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Certificate {
    /// The blob.
    pub blob: BlobId,
    /// The registration that paid for it.
    pub registration: RegistrationId,
    /// The epoch whose committee signed.
    pub epoch: Epoch,
    /// The seats that signed, as a bitmap.
    pub signers: Bytes,
    /// The sum of their signatures.
    pub signature: Signature,
}

/// The claim that more than `f` shards have checked a proof that a blob is inconsistent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Invalidity {
    /// The blob.
    pub blob: BlobId,
    /// The epoch whose committee signed.
    pub epoch: Epoch,
    /// The seats that signed, as a bitmap.
    pub signers: Bytes,
    /// The sum of their signatures.
    pub signature: Signature,
}

/// The claim that a quorum of shards has seen a member's evidence in one round.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StorageCertificate {
    /// The member.
    pub seat: Seat,
    /// The seats that signed, as a bitmap.
    pub signers: Bytes,
    /// The sum of their signatures.
    pub signature: Signature,
}

/// Why a certificate is not valid.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    /// It was checked against the committee of another epoch.
    #[error("the certificate is from epoch {0}")]
    Epoch(Epoch),
    /// Its bitmap does not fit the committee.
    #[error("the certificate's signers are not of this committee")]
    Signers,
    /// Its signers own too few shards.
    #[error("only {0} shards signed the certificate")]
    TooFewShards(usize),
    /// Its signature does not match its signers and its statement.
    #[error("the certificate's signature is wrong")]
    Signature,
}

/// The seats that have signed, as a bitmap, and the sum of their signatures. `None` if there are none.
pub fn join(
    committee: &Committee,
    signed: &BTreeMap<Seat, Signature>,
) -> Option<(Bytes, Signature)> {
    let seats = signed.keys().map(|seat| seat.0.into());
    Some((bitmap::write(committee.members().len(), seats), Signature::aggregate(signed.values())?))
}

fn seats(committee: &Committee, signers: &[u8]) -> Option<Vec<Seat>> {
    Some(bitmap::read(committee.members().len(), signers)?.map(|index| Seat(index as u8)).collect())
}

/// Checks that members with `needed` shards signed `statement` in the committee's epoch.
fn check(
    committee: &Committee,
    (epoch, signers, signature): (Epoch, &[u8], Signature),
    statement: &Statement<'_>,
    needed: usize,
) -> Result<(), CertificateError> {
    if epoch != committee.epoch() {
        return Err(CertificateError::Epoch(epoch));
    }
    let seats = seats(committee, signers).ok_or(CertificateError::Signers)?;
    let weight = committee.weight(seats.iter().copied());
    if weight < needed {
        return Err(CertificateError::TooFewShards(weight));
    }
    let keys: Vec<PublicKey> = seats.iter().map(|seat| committee.member(*seat).key).collect();
    let signed = signature.verify(committee.domain(), statement, &keys);
    if signed { Ok(()) } else { Err(CertificateError::Signature) }
}

impl Certificate {
    /// Joins acknowledgements without checking or counting them. `None` if there are none.
    pub fn aggregate(
        committee: &Committee,
        blob: BlobId,
        registration: RegistrationId,
        acknowledgements: &BTreeMap<Seat, Signature>,
    ) -> Option<Self> {
        let (signers, signature) = join(committee, acknowledgements)?;
        Some(Self { blob, registration, epoch: committee.epoch(), signers, signature })
    }

    /// The seats that it names as signers, or none if its bitmap does not fit this committee.
    pub fn seats(&self, committee: &Committee) -> impl Iterator<Item = Seat> {
        seats(committee, &self.signers).into_iter().flatten()
    }

    /// Makes the checks that the contract makes.
    pub fn verify(&self, committee: &Committee) -> Result<(), CertificateError> {
        let Self { blob, registration, epoch, ref signers, signature } = *self;
        let statement = Statement::Stored { epoch, registration, blob };
        check(committee, (epoch, signers, signature), &statement, committee.shards().quorum())
    }
}

impl Invalidity {
    /// Joins attestations without checking or counting them. `None` if there are none.
    pub fn aggregate(
        committee: &Committee,
        blob: BlobId,
        attestations: &BTreeMap<Seat, Signature>,
    ) -> Option<Self> {
        let (signers, signature) = join(committee, attestations)?;
        Some(Self { blob, epoch: committee.epoch(), signers, signature })
    }

    /// Makes the checks that the contract makes.
    pub fn verify(&self, committee: &Committee) -> Result<(), CertificateError> {
        let Self { blob, epoch, ref signers, signature } = *self;
        let statement = Statement::Invalid { epoch, blob };
        check(committee, (epoch, signers, signature), &statement, committee.shards().faulty() + 1)
    }
}

impl StorageCertificate {
    /// Joins signatures without checking or counting them. `None` if there are none.
    pub fn aggregate(
        committee: &Committee,
        seat: Seat,
        signed: &BTreeMap<Seat, Signature>,
    ) -> Option<Self> {
        let (signers, signature) = join(committee, signed)?;
        Some(Self { seat, signers, signature })
    }

    /// Makes the checks that the contract makes, for the committee's round with this ID.
    pub fn verify(&self, committee: &Committee, round: [u8; 32]) -> Result<(), CertificateError> {
        let (Self { seat, ref signers, signature }, epoch) = (self.clone(), committee.epoch());
        let statement = Statement::Kept { epoch, round, seat };
        check(committee, (epoch, signers, signature), &statement, committee.shards().quorum())
    }
}

impl From<&Certificate> for wire::Certificate {
    fn from(certificate: &Certificate) -> Self {
        Self {
            blob_id: wire::blob_id_bytes(certificate.blob),
            registration: certificate.registration.0,
            epoch: certificate.epoch.0,
            signers: certificate.signers.clone(),
            signature: certificate.signature.to_bytes().to_vec().into(),
        }
    }
}

impl TryFrom<wire::Certificate> for Certificate {
    type Error = Malformed;

    fn try_from(message: wire::Certificate) -> Result<Self, Malformed> {
        Ok(Self {
            blob: wire::blob_id(&message.blob_id)?,
            registration: RegistrationId(message.registration),
            epoch: Epoch(message.epoch),
            signers: message.signers,
            signature: Signature::from_bytes(&message.signature).ok_or(Malformed("signature"))?,
        })
    }
}

impl From<&Invalidity> for wire::Invalidity {
    fn from(certificate: &Invalidity) -> Self {
        Self {
            blob_id: wire::blob_id_bytes(certificate.blob),
            epoch: certificate.epoch.0,
            signers: certificate.signers.clone(),
            signature: certificate.signature.to_bytes().to_vec().into(),
        }
    }
}

impl TryFrom<wire::Invalidity> for Invalidity {
    type Error = Malformed;

    fn try_from(message: wire::Invalidity) -> Result<Self, Malformed> {
        Ok(Self {
            blob: wire::blob_id(&message.blob_id)?,
            epoch: Epoch(message.epoch),
            signers: message.signers,
            signature: Signature::from_bytes(&message.signature).ok_or(Malformed("signature"))?,
        })
    }
}
