//! Blob IDs and their text form.

use std::{fmt, str::FromStr};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};

use crate::hash::{self, Hash};

const TEXT_LEN: usize = 43;
/// The byte by which Walrus names this encoding, RS2.
const ENCODING_TYPE: u8 = 1;

/// A blob's name: a commitment to its length and to every sliver.
///
/// Its text is URL-safe base64 without padding, so one ID in 64 starts with `-`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlobId(pub [u8; 32]);

impl BlobId {
    pub(crate) fn derive(blob_len: u64, root: &Hash) -> Self {
        Self(hash::one(ENCODING_TYPE, &[&blob_len.to_le_bytes(), root]))
    }
}

/// Text that is not a blob ID.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseIdError {
    /// The text is too short or too long.
    #[error("a blob ID has {TEXT_LEN} characters, and this has {0}")]
    Length(usize),
    /// The text has a character that no ID has.
    #[error("a blob ID has only letters, digits, `-` and `_`, and this has {0:?}")]
    Character(char),
    /// The last character sets bits beyond those of an ID, or a patch has no columns.
    #[error("no ID ends like this")]
    Ending,
}

impl FromStr for BlobId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let text = text.trim();
        if let Some(odd) = text.chars().find(|c| !c.is_ascii_alphanumeric() && !"-_".contains(*c)) {
            return Err(ParseIdError::Character(odd));
        }
        if text.len() != TEXT_LEN {
            return Err(ParseIdError::Length(text.len()));
        }
        let bytes = URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or(ParseIdError::Ending)
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&URL_SAFE_NO_PAD.encode(self.0))
    }
}

impl fmt::Debug for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlobId({self})")
    }
}
