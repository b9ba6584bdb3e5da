//! Caches that spare the simulation from repeating cryptography. They give the results that the real checks would.
//!
//! A message has only one BLS signature for each key. So if all signers have made theirs in this process, comparing with
//! the sum of those takes the place of a pairing. Any other signature gets the real check.

use std::{cell::RefCell, collections::HashMap};

use floe_proto::{PublicKey, SecretKey, Signature, SignatureCache};
use revm::precompile::{
    Crypto, DefaultCrypto, PrecompileHalt,
    bls12_381::{G1Point, G2Point},
};

#[derive(Default)]
struct Known {
    /// The signatures that each message has got.
    signers: HashMap<Vec<u8>, Vec<(PublicKey, Signature)>>,
    signatures: HashMap<[u8; 96], Signature>,
    pairings: HashMap<Vec<(G1Point, G2Point)>, bool>,
    points: HashMap<([u8; 48], [u8; 48]), [u8; 192]>,
}

thread_local! {
    static KNOWN: RefCell<Known> = RefCell::default();
}

pub(crate) fn install() {
    floe_proto::cache_signatures(&Caches);
    revm::install_crypto(Caches);
}

#[derive(Debug)]
struct Caches;

impl SignatureCache for Caches {
    fn insert(&self, key: &SecretKey, message: &[u8], signature: Signature) {
        KNOWN.with_borrow_mut(|known| {
            known.signers.entry(message.into()).or_default().push((key.public(), signature));
            known.signatures.insert(signature.to_bytes(), signature);
        });
    }

    fn parse(&self, bytes: &[u8]) -> Option<Signature> {
        KNOWN.with_borrow(|known| known.signatures.get(bytes).copied())
    }

    fn signature_of(&self, key: &PublicKey, message: &[u8]) -> Option<Signature> {
        KNOWN.with_borrow(|known| {
            known
                .signers
                .get(message)?
                .iter()
                .find(|(signer, _)| signer == key)
                .map(|(_, own)| *own)
        })
    }
}

/// A transaction runs at least three times: twice for its estimate, and once in its block.
impl Crypto for Caches {
    fn bls12_381_pairing_check(
        &self,
        pairs: &[(G1Point, G2Point)],
    ) -> Result<bool, PrecompileHalt> {
        if let Some(holds) = KNOWN.with_borrow(|known| known.pairings.get(pairs).copied()) {
            return Ok(holds);
        }
        let holds = DefaultCrypto.bls12_381_pairing_check(pairs)?;
        KNOWN.with_borrow_mut(|known| known.pairings.insert(pairs.into(), holds));
        Ok(holds)
    }

    fn bls12_381_fp2_to_g2(
        &self,
        element: ([u8; 48], [u8; 48]),
    ) -> Result<[u8; 192], PrecompileHalt> {
        if let Some(point) = KNOWN.with_borrow(|known| known.points.get(&element).copied()) {
            return Ok(point);
        }
        let point = DefaultCrypto.bls12_381_fp2_to_g2(element)?;
        KNOWN.with_borrow_mut(|known| known.points.insert(element, point));
        Ok(point)
    }
}
