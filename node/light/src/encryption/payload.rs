//! The payload of an age file. It is a row of chunks, each of which can be decrypted by itself.

use std::{
    io::{self, Cursor, Read},
    vec,
};

use age_core::primitives::hkdf;
use chacha20poly1305::{ChaCha20Poly1305, KeyInit as _, Nonce, aead::Aead as _};
use floe_codec::Content;

use crate::{Error, objects::ObjectErrorKind};

/// The plaintext in each chunk but the last, and the length of such a chunk with its tag.
pub(crate) const CHUNK_LEN: u64 = 64 << 10;
pub(crate) const SEALED_CHUNK_LEN: u64 = CHUNK_LEN + TAG_LEN;
const TAG_LEN: u64 = 16;
/// The plaintext that is hashed, and later encrypted, at a time.
pub(super) const SEGMENT_LEN: u64 = 64 * CHUNK_LEN;

/// An empty plaintext has one chunk too.
fn chunk_count(len: u64) -> u64 {
    len.div_ceil(CHUNK_LEN).max(1)
}

pub(super) fn sealed_len(len: u64) -> u64 {
    len + chunk_count(len) * TAG_LEN
}

pub(super) fn plain_len(sealed: u64) -> u64 {
    sealed.saturating_sub(sealed.div_ceil(SEALED_CHUNK_LEN) * TAG_LEN)
}

pub(super) struct PayloadKey(ChaCha20Poly1305);

impl PayloadKey {
    pub(super) fn new(file_key: &[u8; 16], nonce: &[u8; 16]) -> Self {
        Self(ChaCha20Poly1305::new(&hkdf(nonce, b"payload", file_key).into()))
    }
}

/// The nonce of a chunk in a plaintext of this length. It marks the last chunk, so a file can't be cut short.
fn nonce(index: u64, len: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[3..11].copy_from_slice(&index.to_be_bytes());
    nonce[11] = u8::from(index + 1 == chunk_count(len));
    nonce.into()
}

pub(crate) fn damaged() -> Error {
    ObjectErrorKind::Malformed.because(
        "it is no whole age file, and can't be decrypted; ask its writer to store it again",
    )
}

/// The payload of a file whose header has been opened.
pub(crate) struct Payload {
    key: PayloadKey,
    /// Where the first chunk is in the file.
    pub(crate) start: u64,
    /// The length of the plaintext.
    pub(crate) len: u64,
}

impl Payload {
    pub(super) fn new(key: PayloadKey, start: u64, file_len: u64) -> Result<Self, Error> {
        let sealed = file_len.checked_sub(start).ok_or_else(damaged)?;
        let len = plain_len(sealed);
        (sealed_len(len) == sealed).then_some(Self { key, start, len }).ok_or_else(damaged)
    }

    /// Decrypts whole chunks, of which the first has this index.
    pub(crate) fn decrypt(&self, first: u64, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let mut plaintext: Vec<u8> = Vec::with_capacity(sealed.len());
        for (index, chunk) in (first..).zip(sealed.chunks(SEALED_CHUNK_LEN as usize)) {
            plaintext
                .extend(self.key.0.decrypt(&nonce(index, self.len), chunk).map_err(|_| damaged())?);
        }
        Ok(plaintext)
    }
}

/// Yields an age file.
pub(crate) struct EncryptingReader {
    key: PayloadKey,
    plaintext: Content,
    /// The hashes of the segments that are still to come, from which the key was derived.
    hashes: vec::IntoIter<blake3::Hash>,
    next_chunk: u64,
    ready: Cursor<Vec<u8>>,
}

impl EncryptingReader {
    pub(super) fn new(
        header: Vec<u8>,
        key: PayloadKey,
        plaintext: Content,
        hashes: Vec<blake3::Hash>,
    ) -> Self {
        Self {
            key,
            plaintext,
            hashes: hashes.into_iter(),
            next_chunk: 0,
            ready: Cursor::new(header),
        }
    }

    fn encrypt_segment(&mut self) -> io::Result<()> {
        let (start, len) = (self.next_chunk * CHUNK_LEN, self.plaintext.len());
        let segment = self
            .plaintext
            .slice(start..start + SEGMENT_LEN)
            .to_bytes()
            .map_err(io::Error::other)?;
        // Two plaintexts under one key would give each other away, and a file can change without its times showing that.
        if len > 0 && self.hashes.next() != Some(blake3::hash(&segment)) {
            return Err(io::Error::other("it changed while it was being encrypted"));
        }
        let mut sealed: Vec<u8> = Vec::with_capacity(sealed_len(segment.len() as u64) as usize);
        for chunk in segment.chunks(CHUNK_LEN as usize).chain((len == 0).then_some(&[][..])) {
            sealed.extend(
                self.key.0.encrypt(&nonce(self.next_chunk, len), chunk).expect("a chunk is short"),
            );
            self.next_chunk += 1;
        }
        self.ready = Cursor::new(sealed);
        Ok(())
    }
}

impl Read for EncryptingReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_used_up = self.ready.position() == self.ready.get_ref().len() as u64;
        if is_used_up && self.next_chunk < chunk_count(self.plaintext.len()) {
            self.encrypt_segment()?;
        }
        self.ready.read(buffer)
    }
}
