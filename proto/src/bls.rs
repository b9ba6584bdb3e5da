//! BLS12-381 signatures, with keys in G1, and their form for the EVM's precompiles.

use std::fmt;

use blst::{BLST_ERROR::BLST_SUCCESS, min_pk};

use crate::{Domain, Statement};

/// The bytes in a field element. The EVM pads each with zeros to 64.
const FIELD_LEN: usize = 48;

/// A node's signing key.
#[derive(Clone)]
pub struct SecretKey(min_pk::SecretKey);

/// A point of G1 other than zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(min_pk::PublicKey);

/// One signature, or the sum of several over one statement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signature(min_pk::Signature);

impl SecretKey {
    /// Derives the key from 32 random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(min_pk::SecretKey::key_gen(seed, &[]).expect("32 bytes are enough key material"))
    }

    /// The key that verifies its signatures.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.sk_to_pk())
    }

    /// Signs a statement for one network.
    pub fn sign(&self, domain: Domain, statement: &Statement<'_>) -> Signature {
        Signature(self.0.sign(&statement.to_bytes(domain), Signature::CIPHERSUITE, &[]))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

impl PublicKey {
    /// The compressed form.
    pub fn to_bytes(self) -> [u8; 48] {
        self.0.compress()
    }

    /// Reads a key, and checks that it is in G1 and not zero.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        min_pk::PublicKey::key_validate(bytes).ok().map(Self)
    }

    /// The form of EIP-2537.
    pub fn to_evm(self) -> [[u8; 32]; 4] {
        to_words(&self.0.serialize(), [0, 1])
    }

    /// Reads the form of EIP-2537, with the checks of [`Self::from_bytes`].
    pub fn from_evm(words: [[u8; 32]; 4]) -> Option<Self> {
        let elements = words.as_flattened().chunks(64).flat_map(|padded| &padded[64 - FIELD_LEN..]);
        Self::from_bytes(&elements.copied().collect::<Vec<u8>>())
            .filter(|key| key.to_evm() == words)
    }
}

impl Signature {
    /// The domain tag with which statements are hashed to the curve.
    pub const CIPHERSUITE: &[u8] = b"BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

    /// The compressed form.
    pub fn to_bytes(self) -> [u8; 96] {
        self.0.compress()
    }

    /// Reads a signature, and checks that it is in G2 and not zero.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        min_pk::Signature::sig_validate(bytes, true).ok().map(Self)
    }

    /// The form of EIP-2537, which orders the two halves of each coordinate the other way round
    /// from blst.
    pub fn to_evm(self) -> [[u8; 32]; 8] {
        to_words(&self.0.serialize(), [1, 0, 3, 2])
    }

    /// Whether this is the sum of signatures over `statement` by all of `keys`, each of which
    /// must have come with a proof of possession.
    pub fn verify(&self, domain: Domain, statement: &Statement<'_>, keys: &[PublicKey]) -> bool {
        let keys: Vec<&min_pk::PublicKey> = keys.iter().map(|key| &key.0).collect();
        self.0.fast_aggregate_verify(
            false,
            &statement.to_bytes(domain),
            Signature::CIPHERSUITE,
            &keys,
        ) == BLST_SUCCESS
    }

    /// The sum of the signatures, or `None` if there are none.
    pub(crate) fn aggregate<'a>(signatures: impl Iterator<Item = &'a Self>) -> Option<Self> {
        let signatures: Vec<&min_pk::Signature> =
            signatures.map(|signature| &signature.0).collect();
        min_pk::AggregateSignature::aggregate(&signatures, false)
            .ok()
            .map(|sum| Self(sum.to_signature()))
    }
}

/// Pads the field elements of `point` to two words each, taking them in `order`.
fn to_words<const ELEMENTS: usize, const WORDS: usize>(
    point: &[u8],
    order: [usize; ELEMENTS],
) -> [[u8; 32]; WORDS] {
    let mut words = [[0; 32]; WORDS];
    for (padded, element) in words.as_flattened_mut().chunks_mut(64).zip(order) {
        padded[64 - FIELD_LEN..].copy_from_slice(&point[element * FIELD_LEN..][..FIELD_LEN]);
    }
    words
}
