//! Finding secret keys in data that is about to be published.

use std::fmt;

use floe_codec::{Content, SpillError};
use memchr::memmem::{self, Finder};

use super::Wallet;

const KEY_DIGITS: usize = 64;

/// Looks for one wallet's key: as raw bytes, as hex digits, and as the mnemonic or the keystore that
/// it came from. It does not see into compressed data.
#[derive(Clone)]
pub struct KeyScanner {
    digits: String,
    needles: Vec<Finder<'static>>,
}

impl fmt::Debug for KeyScanner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyScanner").finish_non_exhaustive()
    }
}

impl Wallet {
    /// A scanner for this wallet's key.
    #[doc(hidden)]
    pub fn scanner(&self) -> KeyScanner {
        let secret = self.signer.to_bytes();
        // A test key such as 1 is mostly zeros, and its raw bytes are in any binary file.
        let is_distinctive = secret.windows(2).filter(|pair| pair[0] != pair[1]).count() >= 16;
        let raw = is_distinctive.then_some(&secret[..]);
        let needles = raw.into_iter().chain(self.origin.as_deref().map(str::as_bytes));
        let needles = needles.map(|needle| Finder::new(needle).into_owned()).collect();
        KeyScanner { digits: hex::encode(secret), needles }
    }
}

impl KeyScanner {
    /// Data that is scanned in pieces must repeat this many bytes of one piece at the start of the next.
    pub const OVERLAP: usize = 256;

    /// Whether `data` contains the key. This may read from disk, so it blocks.
    pub fn is_in_content(&self, data: &Content) -> Result<bool, SpillError> {
        const PIECE: u64 = 1 << 20;
        for start in (0..data.len()).step_by(PIECE as usize) {
            if self.is_in(&data.slice(start..start + PIECE + Self::OVERLAP as u64).to_bytes()?) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether bytes in memory contain the key.
    pub fn is_in(&self, data: &[u8]) -> bool {
        self.needles.iter().any(|needle| needle.find(data).is_some())
            || hex_runs(data).any(|(_, run)| memmem::find(&run, self.digits.as_bytes()).is_some())
    }
}

/// Every run of exactly 64 hex digits, and whether it is written as in one of Floe's key files:
/// after `0x`, and at the end of a line.
pub fn hex_keys(data: &[u8]) -> impl Iterator<Item = ([u8; 32], bool)> {
    hex_runs(data).filter_map(|((before, after), digits)| {
        let mut key = [0; 32];
        hex::decode_to_slice(digits, &mut key).ok()?;
        Some((key, before == b'x' && matches!(after, b'\n' | b'\r')))
    })
}

/// Every run of 64 or more hex digits in lower case, with the bytes before and after it. Zero bytes
/// inside a run are passed over, so that it is found in UTF-16 too.
fn hex_runs(data: &[u8]) -> impl Iterator<Item = ((u8, u8), Vec<u8>)> {
    let is_digit = |at: usize| data.get(at).is_some_and(u8::is_ascii_hexdigit);
    let is_inside = move |at: usize| is_digit(at) || (data.get(at) == Some(&0) && is_digit(at + 1));
    let mut probe = KEY_DIGITS - 1;
    std::iter::from_fn(move || {
        // A run of 64 digits must include one of every 64th byte, so only those bytes are probed.
        while probe < data.len() {
            if !is_inside(probe) {
                probe += KEY_DIGITS;
                continue;
            }
            let (mut start, mut end) = (probe, probe);
            while start > 0 && is_inside(start - 1) {
                start -= 1;
            }
            while is_inside(end) {
                end += 1;
            }
            probe = end + KEY_DIGITS;
            if end - start >= KEY_DIGITS {
                let mut run = data[start..end].to_ascii_lowercase();
                run.retain(|byte| *byte != 0);
                let before = start.checked_sub(1).map_or(b'\n', |at| data[at]);
                let after = data[end..].iter().take(2).copied().find(|byte| *byte != 0);
                return Some(((before, after.unwrap_or(b'\n')), run));
            }
        }
        None
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_found_in_every_form_and_at_every_offset() {
        let secret: [u8; 32] = std::array::from_fn(|at| (7 * at + 1) as u8);
        let (scanner, digits) =
            (Wallet::from_secret(&secret).unwrap().scanner(), hex::encode(secret));
        let line = format!("KEY=0x{digits}\r\n");
        let wide = |unit: fn(u16) -> [u8; 2]| Vec::from_iter(line.encode_utf16().flat_map(unit));
        let lines = [line.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)];
        let others = [secret.to_vec(), format!("30{}ab", digits.to_uppercase()).into_bytes()];
        for offset in 0..200 {
            let padded = |form: &[u8]| [&b"abc zzz\0".repeat(25)[..offset], form].concat();
            for form in &lines {
                assert!(scanner.is_in(&padded(form)));
                assert_eq!(Vec::from_iter(hex_keys(&padded(form))), [(secret, true)], "{offset}");
            }
            assert!(others.iter().all(|form| scanner.is_in(&padded(form))));
            assert!(!scanner.is_in(&padded(&digits.as_bytes()[1..])));
        }
    }
}
