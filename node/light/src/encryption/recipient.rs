//! The public keys of age, and wrapping a file's key for one.

use std::{fmt, str::FromStr};

use age_core::primitives::{aead_encrypt, bech32_decode, hkdf, hpke_seal};
use base64::{Engine as _, engine::general_purpose::STANDARD_NO_PAD};
use hpke::{Deserializable as _, Serializable as _};
use rand::{RngExt as _, rngs::StdRng};
use x25519_dalek::{PublicKey, StaticSecret};

use crate::{Error, objects::ObjectErrorKind};

type Hybrid = hpke::kem::XWingRejectNonContrib;

#[derive(Clone)]
enum Key {
    X25519(PublicKey),
    Hybrid(Box<<Hybrid as hpke::Kem>::PublicKey>),
}

/// A public key of age: `age1…` for X25519, or `age1pq1…` for the post-quantum hybrid with ML-KEM.
#[derive(Clone)]
pub struct Recipient {
    text: String,
    key: Key,
}

impl FromStr for Recipient {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let lower = text.trim().to_lowercase();
        let decode = |prefix: &str, bytes: Vec<u8>| {
            // Both kinds end in a point of the curve. One of low order would make the shared secret public.
            let point = PublicKey::from(*bytes.last_chunk::<32>()?);
            StaticSecret::from([1; 32]).diffie_hellman(&point).was_contributory().then_some(())?;
            match prefix {
                "age" if bytes.len() == 32 => Some(Key::X25519(point)),
                "age1pq" => Some(Key::Hybrid(Box::new(
                    <Hybrid as hpke::Kem>::PublicKey::from_bytes(&bytes).ok()?,
                ))),
                _ => None,
            }
        };
        let key = bech32_decode(
            &lower,
            drop,
            |_| Ok(()),
            |prefix, bytes| decode(prefix.as_str(), bytes.collect()).ok_or(()),
        );
        // The text is never repeated in the error, since it may be a secret.
        let problem = match lower.contains("age-secret-key-") {
            true => {
                "that is a secret key and no recipient; give the public key, which starts with age1"
            }
            false => {
                "that is no recipient; give all of a public key that starts with age1, as `floe key new` prints it"
            }
        };
        Ok(Self {
            key: key.map_err(|()| ObjectErrorKind::Unsuitable.because(problem))?,
            text: lower,
        })
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Recipient({self})")
    }
}

impl Recipient {
    pub(super) fn is_post_quantum(&self) -> bool {
        matches!(self.key, Key::Hybrid(_))
    }

    /// The two lines of a header that give this recipient the file's key.
    pub(super) fn stanza(&self, file_key: &[u8; 16], random: &mut StdRng) -> String {
        let (tag, share, body): (&str, Vec<u8>, Vec<u8>) = match &self.key {
            Key::X25519(key) => {
                let secret = StaticSecret::from(random.random::<[u8; 32]>());
                let share = PublicKey::from(&secret).to_bytes();
                let salt = [share, key.to_bytes()].concat();
                let wrapping = hkdf(
                    &salt,
                    b"age-encryption.org/v1/X25519",
                    secret.diffie_hellman(key).as_bytes(),
                );
                ("X25519", share.into(), aead_encrypt(&wrapping, file_key))
            }
            Key::Hybrid(key) => {
                let (share, body) = hpke_seal::<Hybrid, _>(
                    key,
                    b"age-encryption.org/mlkem768x25519",
                    file_key,
                    random,
                );
                ("mlkem768x25519", share.to_bytes().to_vec(), body)
            }
        };
        format!("-> {tag} {}\n{}\n", STANDARD_NO_PAD.encode(share), STANDARD_NO_PAD.encode(body))
    }
}
