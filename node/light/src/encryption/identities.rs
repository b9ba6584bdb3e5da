//! The secret keys of age, and opening a file with them.

use std::{cell::Cell, fmt, path::Path, sync::Arc};

use age::{DecryptError, Decryptor, IdentityFile};
use age_core::{
    format::{FileKey, Stanza},
    primitives::bech32_encode,
    secrecy::ExposeSecret as _,
};
use floe_codec::{Content, Spool};
use floe_proto::{FileError, files};

use super::{
    CHUNK_LEN, MAGIC, MAX_HEADER_LEN, Payload, Recipient, SEALED_CHUNK_LEN,
    payload::{PayloadKey, SEGMENT_LEN, damaged},
};
use crate::{Error, objects::ObjectErrorKind};

/// Secret keys of age, any of which may decrypt. It never shows them.
#[derive(Clone)]
pub struct Identities(Arc<[Box<dyn age::Identity + Send + Sync>]>);

impl fmt::Debug for Identities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Identities({})", self.0.len())
    }
}

/// Notes the file key that one of the identities unwraps, which the `age` crate would keep to itself.
struct Unwrapper<'a>(&'a Identities, Cell<[u8; 16]>);

impl age::Identity for Unwrapper<'_> {
    fn unwrap_stanza(&self, stanza: &Stanza) -> Option<Result<FileKey, DecryptError>> {
        let key = self.0.0.iter().find_map(|identity| identity.unwrap_stanza(stanza))?;
        Some(key.inspect(|key| self.1.set(*key.expose_secret())))
    }
}

impl Identities {
    /// Writes a new X25519 identity to a file that only its owner can read, and returns its recipient. An
    /// existing file is never overwritten.
    #[expect(deprecated, reason = "only age 1.3 and later read the post-quantum kind")]
    pub fn create(path: &Path) -> Result<Recipient, FileError> {
        let identity = age::x25519::Identity::generate();
        Self::save(path, identity.to_string().expose_secret(), identity.to_public().to_string())
    }

    /// The same for an identity that also withstands a quantum computer.
    pub fn create_post_quantum(path: &Path) -> Result<Recipient, FileError> {
        let identity = age::pq::Identity::generate();
        Self::save(path, identity.to_string().expose_secret(), identity.to_public().to_string())
    }

    /// The X25519 identity with this secret key, and its recipient.
    pub(crate) fn from_secret(secret: [u8; 32]) -> (Self, Recipient) {
        // The `age` crate takes a key only as text.
        let text = bech32_encode(bech32::Hrp::parse_unchecked("age-secret-key-"), &secret);
        let identity: age::x25519::Identity =
            text.to_uppercase().parse().expect("any 32 bytes are a key");
        let recipient = identity.to_public().to_string().parse().expect("it is a public key");
        (Self(Arc::new([Box::new(identity) as _])), recipient)
    }

    fn save(path: &Path, secret: &str, recipient: String) -> Result<Recipient, FileError> {
        files::create_text(path, &format!("# public key: {recipient}\n{secret}\n"))?;
        recipient.parse().map_err(|error| FileError::new(path, error))
    }

    /// Reads files with a key on each line, as `floe key new` and `age-keygen` write them.
    pub fn load(paths: &[impl AsRef<Path>]) -> Result<Self, FileError> {
        let mut all: Vec<Box<dyn age::Identity + Send + Sync>> = Vec::new();
        for path in paths.iter().map(AsRef::as_ref) {
            let found = Self::keys_in(&files::read_text(path)?);
            all.extend(found.map_err(|problem| FileError::new(path, problem))?);
        }
        Ok(Self(all.into()))
    }

    /// Reads the text of such a file.
    #[cfg(any(test, feature = "fuzzing"))]
    pub(crate) fn parse(text: &str) -> Option<Self> {
        Self::keys_in(text).ok().map(|keys| Self(keys.into()))
    }

    fn keys_in(text: &str) -> Result<Vec<Box<dyn age::Identity + Send + Sync>>, String> {
        let advice =
            "give a file with lines that start with AGE-SECRET-KEY-, as `floe key new` writes it";
        if text.starts_with(MAGIC) || text.contains("-----BEGIN AGE ENCRYPTED") {
            return Err("it is itself encrypted; open it with `age -d` first".into());
        }
        let mut all: Vec<Box<dyn age::Identity + Send + Sync>> = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let key = line.split('#').next().unwrap_or_default().trim().to_uppercase();
            let found = IdentityFile::from_buffer(key.as_bytes())
                .ok()
                .and_then(|file| file.into_identities().ok());
            all.extend(
                found.ok_or_else(|| format!("line {number} is no secret key of age; {advice}"))?,
            );
        }
        if all.is_empty() { Err(format!("it has no secret key; {advice}")) } else { Ok(all) }
    }

    /// Opens a file of this length from its first [`MAX_HEADER_LEN`] bytes.
    pub(crate) fn open(&self, start: &[u8], file_len: u64) -> Result<Payload, Error> {
        if !start.starts_with(MAGIC.as_bytes()) {
            return Err(ObjectErrorKind::not_encrypted());
        }
        let (mut rest, unwrapper) = (start, Unwrapper(self, Cell::default()));
        let decryptor = Decryptor::new_buffered(&mut rest).map_err(|_| damaged())?;
        // This also checks the header's MAC.
        match decryptor.decrypt([&unwrapper as &dyn age::Identity].into_iter()).map(drop) {
            Ok(()) => {}
            Err(DecryptError::NoMatchingKeys) => {
                return Err(ObjectErrorKind::WrongKey.because(
                    "it is encrypted for another key; give --decrypt the identity file of one of its recipients",
                ));
            }
            Err(_) => return Err(damaged()),
        }
        let header = &start[..start.len() - rest.len()];
        let key = PayloadKey::new(&unwrapper.1.get(), header.last_chunk().ok_or_else(damaged)?);
        let payload = Payload::new(key, header.len() as u64, file_len)?;
        // No reader will ask for the one chunk of an empty file.
        if payload.len == 0 && payload.decrypt(0, rest).is_err() {
            return Err(damaged());
        }
        Ok(payload)
    }

    /// Decrypts a whole file. It blocks.
    pub(crate) fn decrypt(&self, file: &Content) -> Result<Content, Error> {
        let payload = self.open(&file.slice(0..MAX_HEADER_LEN).to_bytes()?, file.len())?;
        let (step, spool) = (SEGMENT_LEN / CHUNK_LEN, Spool::default());
        let decrypt = |(number, sealed): (u64, Content)| {
            Ok(spool.keep(payload.decrypt(number * step, &sealed.to_bytes()?)?.into())?)
        };
        (0..)
            .zip(file.slice(payload.start..u64::MAX).chunks(step * SEALED_CHUNK_LEN))
            .map(decrypt)
            .collect()
    }
}
