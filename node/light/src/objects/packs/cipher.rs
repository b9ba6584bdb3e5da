//! Packs that are age files, which only the wallet that has written them can open.

use std::{io::Read, ops::Range};

use bytes::Bytes;
use floe_codec::{Content, ShardCount};

use crate::{
    Client, Encryption, Error, Identities,
    encryption::{CHUNK_LEN, Payload, SEALED_CHUNK_LEN, damaged},
};

/// Encrypts and decrypts packs with an age identity that follows from a wallet's key.
#[derive(Clone)]
pub struct PackCipher {
    encryption: Encryption,
    identities: Identities,
}

impl Client {
    /// The wallet's cipher for this purpose.
    #[doc(hidden)]
    pub fn pack_cipher(&self, purpose: &str) -> Result<PackCipher, Error> {
        let (identities, recipient) = Identities::from_secret(self.account()?.derive_key(purpose));
        Ok(PackCipher { encryption: self.encryption_for(&[recipient])?, identities })
    }
}

impl PackCipher {
    /// The most bytes that make a blob of up to `max_len` once they are encrypted.
    pub fn max_plain_len(&self, shards: ShardCount, max_len: u32) -> u32 {
        self.encryption.plain_len(shards.max_blob_len().min(max_len.into())) as u32
    }

    /// The length of a pack with this many bytes of plaintext.
    pub fn encrypted_len(&self, len: u64) -> u64 {
        self.encryption.encrypted_len(len)
    }

    /// The length of the start of a pack that [`Self::open`] needs.
    pub fn header_len(&self) -> u64 {
        self.encryption.header_len
    }

    /// A reader of the pack with this plaintext. No two calls give the same pack. It blocks.
    pub fn encrypt(&self, plaintext: Content) -> Result<impl Read + use<>, Error> {
        Ok(self.encryption.encrypt(plaintext, &rand::random::<u128>().to_string())?)
    }

    /// Decrypts a whole pack. It blocks.
    pub fn decrypt(&self, pack: &Content) -> Result<Content, Error> {
        self.identities.decrypt(pack)
    }

    /// Opens a pack of this length from its header, so that ranges of it can be decrypted.
    pub fn open(&self, header: &[u8], len: u64) -> Result<OpenPack, Error> {
        Ok(OpenPack { payload: self.identities.open(header, len)?, len })
    }
}

/// The key of one pack.
pub struct OpenPack {
    payload: Payload,
    len: u64,
}

impl OpenPack {
    /// The bytes of the pack that a range of its plaintext is decrypted from.
    pub fn sealed_range(&self, plain: &Range<u64>) -> Range<u64> {
        let offset = |chunk: u64| (self.payload.start + chunk * SEALED_CHUNK_LEN).min(self.len);
        offset(plain.start / CHUNK_LEN)..offset(plain.end.div_ceil(CHUNK_LEN))
    }

    /// Decrypts a range of the plaintext from the bytes in its [`Self::sealed_range`].
    pub fn decrypt(&self, plain: &Range<u64>, sealed: &[u8]) -> Result<Bytes, Error> {
        let chunks = Bytes::from(self.payload.decrypt(plain.start / CHUNK_LEN, sealed)?);
        let start = (plain.start % CHUNK_LEN) as usize;
        let end = start + (plain.end - plain.start) as usize;
        (end <= chunks.len()).then(|| chunks.slice(start..end)).ok_or_else(damaged)
    }
}
