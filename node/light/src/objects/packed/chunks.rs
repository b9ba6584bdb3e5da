//! Cutting files into chunks, and turning a chunk or a page into the bytes that lie in a pack.

use std::{borrow::Cow, fmt};

use chacha20poly1305::{KeyInit as _, XChaCha20Poly1305, aead::Aead as _};
use fastcdc::v2020::{Normalization, cut_gear, select_masks};

use super::format::{Hash, MAX_CHUNK_LEN, MIN_CHUNK_LEN, Reference};
use crate::{Error, objects::packs::malformed};

const AVERAGE_CHUNK_LEN: usize = 128 << 10;
const COMPRESSION_LEVEL: i32 = 3;
const NONCE_LEN: usize = 24;
/// What encryption adds to a piece: its nonce and its tag.
pub(super) const OVERHEAD: u32 = NONCE_LEN as u32 + 16;

/// What follows from a folder's key. A folder that is not encrypted has a key of zeros, and no cipher.
#[derive(Clone)]
pub(super) struct Keys {
    hash: [u8; 32],
    gear: [u8; 32],
    nonce: [u8; 32],
    cipher: Option<XChaCha20Poly1305>,
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}

impl Keys {
    pub(super) fn new(folder_key: Option<[u8; 32]>) -> Self {
        let derive = |purpose: &str| {
            blake3::derive_key(&format!("floe/packed/1 {purpose}"), &folder_key.unwrap_or_default())
        };
        let cipher = folder_key.map(|_| XChaCha20Poly1305::new(&derive("cipher").into()));
        Self { hash: derive("hash"), gear: derive("gear"), nonce: derive("nonce"), cipher }
    }

    pub(super) fn hash(&self, plain: &[u8]) -> Hash {
        *blake3::keyed_hash(&self.hash, plain).as_bytes()
    }

    /// Encrypts bytes if the folder is encrypted. The nonce is their keyed hash, so only equal bytes share one.
    pub(super) fn seal<'a>(&self, bytes: &'a [u8]) -> Cow<'a, [u8]> {
        let Some(cipher) = &self.cipher else { return bytes.into() };
        let nonce: [u8; NONCE_LEN] = *blake3::keyed_hash(&self.nonce, bytes)
            .as_bytes()
            .first_chunk()
            .expect("a hash is longer");
        [&nonce[..], &cipher.encrypt(&nonce.into(), bytes).expect("a piece is short")]
            .concat()
            .into()
    }

    pub(super) fn open<'a>(&self, sealed: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let Some(cipher) = &self.cipher else { return Some(sealed.into()) };
        let (nonce, rest) = sealed.split_first_chunk::<NONCE_LEN>()?;
        cipher.decrypt(&(*nonce).into(), rest).ok().map(Cow::Owned)
    }

    /// The chunk or the page that these bytes from a pack stand for. It never takes more memory than the stated size.
    pub(super) fn decode<'a>(
        &self,
        reference: Reference,
        stored: &'a [u8],
    ) -> Result<Cow<'a, [u8]>, Error> {
        let size = reference.size as usize;
        let plain = self.open(stored).and_then(|opened| match opened.len() == size {
            true => Some(opened),
            false => zstd::bulk::decompress(&opened, size).ok().map(Cow::Owned),
        });
        let plain = plain.filter(|plain| plain.len() == size && self.hash(plain) == reference.hash);
        plain.ok_or_else(|| malformed("a piece does not match its size or its hash"))
    }
}

/// Compresses and encrypts chunks and pages.
pub(super) struct Encoder {
    pub(super) keys: Keys,
    compressor: zstd::bulk::Compressor<'static>,
}

impl Encoder {
    pub(super) fn new(keys: Keys) -> Self {
        Self {
            keys,
            compressor: zstd::bulk::Compressor::new(COMPRESSION_LEVEL).expect("the level is valid"),
        }
    }

    /// The bytes for a pack. They are compressed only if that makes them fewer, which is how a reader can tell.
    pub(super) fn encode(&mut self, plain: &[u8]) -> Vec<u8> {
        let compressed = self
            .compressor
            .compress(plain)
            .ok()
            .filter(|compressed| compressed.len() < plain.len());
        self.keys.seal(compressed.as_deref().unwrap_or(plain)).into_owned()
    }
}

/// Finds the ends of chunks with FastCDC. Its table is keyed, so that the lengths of chunks give no known file away.
pub(super) struct Chunker {
    gear: [u64; 256],
    shifted_gear: [u64; 256],
    pub(super) max_len: usize,
}

impl Chunker {
    /// No chunk is too long for a pack of this length.
    pub(super) fn new(keys: &Keys, max_pack_len: u32) -> Self {
        let mut table = [[0; 8]; 256];
        blake3::Hasher::new_keyed(&keys.gear).finalize_xof().fill(table.as_flattened_mut());
        let gear = table.map(u64::from_le_bytes);
        let max_len =
            if max_pack_len >= MAX_CHUNK_LEN * 5 / 4 { MAX_CHUNK_LEN } else { MAX_CHUNK_LEN / 2 };
        Self { gear, shifted_gear: gear.map(|value| value << 1), max_len: max_len as usize }
    }

    /// The length of the first chunk of `data`, which is the rest of a file or at least the longest chunk.
    pub(super) fn cut(&self, data: &[u8]) -> usize {
        let (strict, loose) = select_masks(AVERAGE_CHUNK_LEN, Normalization::Level1);
        let min_len = MIN_CHUNK_LEN as usize;
        cut_gear(
            data,
            min_len,
            AVERAGE_CHUNK_LEN,
            self.max_len,
            strict,
            loose,
            strict << 1,
            loose << 1,
            &self.gear,
            &self.shifted_gear,
        )
        .1
    }
}
