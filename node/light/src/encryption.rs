//! Encrypting objects in the [age](https://age-encryption.org/v1) format.
//!
//! age draws a new key for each file, so storing a file twice would give two blobs and two bills. Here each key is
//! derived from the wallet's key, the recipients and the plaintext instead. The result is an ordinary age file.
//! The `age` crate has no way to take a key, so this module writes the format itself, from that crate's primitives.
//! Reading a header is left to the crate.

mod header;
mod identities;
mod payload;
mod recipient;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, fmt, sync::Arc};

use floe_codec::{Content, SpillError};

pub(crate) use self::payload::{CHUNK_LEN, Payload, SEALED_CHUNK_LEN, damaged};
use self::payload::{EncryptingReader, SEGMENT_LEN};
pub use self::{identities::Identities, recipient::Recipient};
use crate::{Client, Error, objects::ObjectErrorKind};

/// The most recipients of one object.
const MAX_RECIPIENTS: usize = 32;
/// No header with that many recipients is longer, with the nonce that follows it.
pub(crate) const MAX_HEADER_LEN: u64 = 64 << 10;
/// The first line of every age file.
pub(crate) const MAGIC: &str = "age-encryption.org/v1\n";

/// What one wallet needs to encrypt for some recipients. [`Client::encryption_for`] makes it.
#[derive(Clone)]
pub struct Encryption {
    recipients: Arc<[Recipient]>,
    /// Every key is derived from this one.
    secret: [u8; 32],
    /// The length of each file's header and nonce.
    pub(crate) header_len: u64,
}

impl fmt::Debug for Encryption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encryption").field("recipients", &self.recipients).finish_non_exhaustive()
    }
}

impl Client {
    /// Prepares to [encrypt](crate::Source::encrypted) for these recipients, each of whom can then read alone.
    ///
    /// The same wallet, recipients and data always give the same ID. The wallet's key opens a packed folder too.
    pub fn encryption_for(&self, recipients: &[Recipient]) -> Result<Encryption, Error> {
        Encryption::new(self.account()?.derive_key("floe encryption 1"), recipients)
    }
}

impl Encryption {
    pub(crate) fn new(wallet_secret: [u8; 32], recipients: &[Recipient]) -> Result<Self, Error> {
        let sorted =
            BTreeMap::from_iter(recipients.iter().map(|one| (one.to_string(), one.clone())));
        let unsuitable = |problem: &str| Err(ObjectErrorKind::Unsuitable.because(problem));
        if !(1..=MAX_RECIPIENTS).contains(&sorted.len()) {
            return unsuitable("an object is encrypted for 1 to 32 recipients; give that many");
        } else if recipients
            .iter()
            .any(|one| one.is_post_quantum() != recipients[0].is_post_quantum())
        {
            return unsuitable(
                "a classic recipient would undo the protection of a post-quantum one; give only one kind",
            );
        }
        let names = String::from_iter(sorted.keys().flat_map(|name| [name, "\n"]));
        let secret = *blake3::keyed_hash(&wallet_secret, names.as_bytes()).as_bytes();
        let recipients: Arc<[Recipient]> = sorted.into_values().collect();
        let header_len = header::write(&recipients, [0; 32]).0.len() as u64;
        Ok(Self { recipients, secret, header_len })
    }

    /// The key of all packed folders that this wallet encrypts for these recipients.
    pub(crate) fn folder_key(&self) -> [u8; 32] {
        blake3::derive_key("floe 2027-01 folder key", &self.secret)
    }

    /// The length of the age file for a plaintext of this length.
    pub(crate) fn encrypted_len(&self, len: u64) -> u64 {
        self.header_len + payload::sealed_len(len)
    }

    /// The inverse of [`Self::encrypted_len`].
    pub(crate) fn plain_len(&self, len: u64) -> u64 {
        payload::plain_len(len.saturating_sub(self.header_len))
    }

    /// Reads `plaintext` once to derive its key, which blocks, and returns a reader of the age file. Equal
    /// plaintexts with different `labels` get unrelated keys.
    pub(crate) fn encrypt(
        &self,
        plaintext: Content,
        label: &str,
    ) -> Result<EncryptingReader, SpillError> {
        let hash = |segment: Content| Ok(blake3::hash(&segment.to_bytes()?));
        let hashes: Vec<blake3::Hash> =
            plaintext.chunks(SEGMENT_LEN).map(hash).collect::<Result<_, SpillError>>()?;
        let mut seed =
            blake3::Hasher::new_keyed(&blake3::derive_key("floe 2027-01 file keys", &self.secret));
        for hash in [blake3::hash(label.as_bytes())].iter().chain(&hashes) {
            seed.update(hash.as_bytes());
        }
        let (header, key) = header::write(&self.recipients, *seed.finalize().as_bytes());
        Ok(EncryptingReader::new(header, key, plaintext, hashes))
    }

    /// The age file for some bytes.
    pub(crate) fn encrypt_bytes(&self, plaintext: Vec<u8>, label: &str) -> Vec<u8> {
        let mut file: Vec<u8> = Vec::new();
        let copied = self
            .encrypt(plaintext.into(), label)
            .map(|mut reader| std::io::copy(&mut reader, &mut file));
        assert!(matches!(copied, Ok(Ok(_))), "bytes in memory can always be read");
        file
    }
}
