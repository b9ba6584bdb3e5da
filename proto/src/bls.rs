//! BLS12-381 signatures, with keys in G1, and their form for the EVM's precompiles.

use std::{fmt, sync::OnceLock};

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

/// A record of the signatures that this process has made. A simulation runs all signers in one process, and so can do
/// without most checks.
pub trait SignatureCache: Sync {
    /// Notes a signature that has just been made.
    fn insert(&self, key: &SecretKey, message: &[u8], signature: Signature);
    /// The noted signature that has this compressed form.
    fn parse(&self, bytes: &[u8]) -> Option<Signature>;
    /// The noted signature of a key over a message.
    fn signature_of(&self, key: &PublicKey, message: &[u8]) -> Option<Signature>;
}

static CACHE: OnceLock<&dyn SignatureCache> = OnceLock::new();

/// Has `cache` be used for the rest of this process's life. Only the first call counts.
pub fn cache_signatures(cache: &'static dyn SignatureCache) {
    let _ = CACHE.set(cache);
}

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
        let message = statement.to_bytes(domain);
        let signature = Signature(self.0.sign(&message, Signature::CIPHERSUITE, &[]));
        CACHE.get().inspect(|cache| cache.insert(self, &message, signature));
        signature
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
        let known = CACHE.get().and_then(|cache| cache.parse(bytes));
        known.or_else(|| min_pk::Signature::sig_validate(bytes, true).ok().map(Self))
    }

    /// The form of EIP-2537, which orders the two halves of each coordinate the other way round
    /// from blst.
    pub fn to_evm(self) -> [[u8; 32]; 8] {
        to_words(&self.0.serialize(), [1, 0, 3, 2])
    }

    /// Whether this is the sum of signatures over `statement` by all of `keys`, each of which
    /// must have come with a proof of possession.
    pub fn verify(&self, domain: Domain, statement: &Statement<'_>, keys: &[PublicKey]) -> bool {
        let message = statement.to_bytes(domain);
        let known: Option<Vec<Self>> = CACHE
            .get()
            .and_then(|cache| keys.iter().map(|key| cache.signature_of(key, &message)).collect());
        if let Some(sum) = known.and_then(|known| Self::aggregate(known.iter())) {
            return sum == *self;
        }
        let keys: Vec<&min_pk::PublicKey> = keys.iter().map(|key| &key.0).collect();
        self.0.fast_aggregate_verify(false, &message, Signature::CIPHERSUITE, &keys) == BLST_SUCCESS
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
