//! Blob IDs and their text form.

use std::{fmt, str::FromStr};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use ruint::aliases::U256;

use crate::hash::{self, Hash};

const TEXT_LEN: usize = 43;
/// A text of up to this length may be an ID in base64, even if it looks like a number.
const MAX_BASE64_LEN: usize = 50;
/// The byte by which Walrus names this encoding, RS2.
const ENCODING_TYPE: u8 = 1;

/// A blob's name: a commitment to its length and to every sliver.
///
/// Its text is URL-safe base64 without padding, so one ID in 64 starts with `-`. Two other forms
/// are read too: `0x` and 64 hex digits, as in the contract's events, and its bytes as a
/// little-endian number in decimal, as in Walrus's explorers.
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
    /// The text is a number, in decimal or in hex, that can't be an ID.
    #[error("a blob ID as a number is below 2^256, and in hex it has 64 digits")]
    Number,
    /// The text is the number of a registration in 32 bytes. No hash starts with so many zeros.
    #[error("that is the object ID of a registration, and not a blob ID")]
    ObjectId,
}

/// Reads a text that is written as a number. `None` if it is not.
fn parse_number(text: &str) -> Option<Result<BlobId, ParseIdError>> {
    let hex = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    let (digits, radix) = hex.map_or((text, 10), |digits| (digits, 16));
    if text.len() <= MAX_BASE64_LEN || !digits.chars().all(|digit| digit.is_digit(radix)) {
        return None;
    }
    Some(match (U256::from_str_radix(digits, radix.into()), hex.map(str::len)) {
        (Ok(number), None) => Ok(BlobId(number.to_le_bytes())),
        (Ok(number), Some(64)) if number.bit_len() <= 64 => Err(ParseIdError::ObjectId),
        (Ok(number), Some(64)) => Ok(BlobId(number.to_be_bytes())),
        _ => Err(ParseIdError::Number),
    })
}

impl FromStr for BlobId {
    type Err = ParseIdError;

    fn from_str(text: &str) -> Result<Self, ParseIdError> {
        let text = text.trim();
        if let Some(number) = parse_number(text) {
            return number;
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AnyId;

    #[test]
    fn an_id_is_read_in_decimal_and_in_hex() {
        let id = BlobId(std::array::from_fn(|at| at as u8));
        for text in [
            "14074904626401341155369551180448584754667373453244490859944217516317499064576",
            " 0x000102030405060708090a0b0c0d0e0f101112131415161718191A1B1C1D1E1F\n",
        ] {
            assert_eq!(text.parse(), Ok(AnyId::Blob(id)));
        }
        let error = |text: String| text.parse::<AnyId>().unwrap_err();
        assert_eq!(error("9".repeat(78)), ParseIdError::Number);
        assert_eq!(error(format!("0x{}", "f".repeat(63))), ParseIdError::Number);
        assert_eq!(error(format!("0x{:064x}", 7)), ParseIdError::ObjectId);
        // These look like numbers, but are short enough to be base64.
        for text in [format!("{}0", "1".repeat(42)), format!("0x{}0", "a".repeat(40))] {
            assert_eq!(text.parse::<BlobId>().unwrap().to_string(), text);
        }
    }
}
