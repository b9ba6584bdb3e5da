//! The chain's values in the forms of Walrus: `0x` and 64 hex digits.

use floe_codec::AnyId;
use floe_proto::{Address, RegistrationId};

use crate::error::{ApiError, Cause};

/// A registration uses up its storage, which has no number left on the chain. This names that storage.
pub(crate) fn storage_id(id: RegistrationId) -> String {
    format!("0x01{:062x}", id.0)
}

fn word(text: &str) -> Option<[u8; 32]> {
    let (digits, mut word) =
        (text.strip_prefix("0x").filter(|digits| !digits.is_empty())?, [0; 32]);
    hex::decode_to_slice(format!("{digits:0>64}"), &mut word).ok().map(|()| word)
}

/// Registration 0 never exists, and stands for every ID that is none of Floe's.
pub(crate) fn parse_object_id(text: &str) -> Option<RegistrationId> {
    let word = word(text)?;
    let (high, low) = word.split_last_chunk()?;
    Some(RegistrationId(if high == [0; 24] { u64::from_be_bytes(*low) } else { 0 }))
}

/// An address of 20 bytes, or one that is padded to 32.
pub(crate) fn parse_address(text: &str) -> Option<Address> {
    let word = word(text).filter(|_| matches!(text.len(), 42 | 66))?;
    let (high, low) = word.split_last_chunk::<20>()?;
    Some(Address::from(low)).filter(|address| high == [0; 12] && !address.is_zero())
}

pub(crate) fn parse_id(text: &str) -> Result<AnyId, ApiError> {
    text.parse().map_err(|error| Cause::Malformed.because(format_args!("that is no ID: {error}")))
}
