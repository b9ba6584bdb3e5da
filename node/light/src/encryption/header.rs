//! Writing the header of an age file.

use age_core::primitives::hkdf;
use base64::{Engine as _, engine::general_purpose::STANDARD_NO_PAD};
use hmac::{Hmac, KeyInit as _, Mac as _};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};
use sha2::Sha256;

use super::{MAGIC, Recipient, payload::PayloadKey};

/// Returns a header followed by the payload's nonce, and the payload's key. All that age would draw at random
/// follows from `seed`, so that must be secret and must never serve two different plaintexts.
pub(super) fn write(recipients: &[Recipient], seed: [u8; 32]) -> (Vec<u8>, PayloadKey) {
    let mut random = StdRng::from_seed(seed);
    let (file_key, nonce): ([u8; 16], [u8; 16]) = random.random();
    let stanzas =
        String::from_iter(recipients.iter().map(|one| one.stanza(&file_key, &mut random)));
    let signed = format!("{MAGIC}{stanzas}---");
    let mac = Hmac::<Sha256>::new_from_slice(&hkdf(&[], b"header", &file_key))
        .expect("HMAC takes any key");
    let mac = STANDARD_NO_PAD.encode(mac.chain_update(&signed).finalize().into_bytes());
    ([format!("{signed} {mac}\n").as_bytes(), &nonce].concat(), PayloadKey::new(&file_key, &nonce))
}
