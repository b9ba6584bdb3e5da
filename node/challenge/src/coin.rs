//! The coin: a threshold BLS signature that takes the shares of `n - f` shards, and has one value.

use blstrs::{G1Projective, G2Affine, G2Projective, Scalar};
use bytes::Bytes;
use ff::Field as _;
use floe_codec::ShardIndex;
use floe_proto::{Committee, Signature, Statement};
use group::Group as _;
use rayon::prelude::*;
use sha2::{Digest as _, Sha256};

use crate::dealing::{Dealing, G2_LEN, random_scalars, signs, weighted_key, x_of};

/// A round's randomness.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coin(pub [u8; 32]);

/// The public key and the message of one round's coin, which make and check its shares.
#[derive(Debug)]
pub(crate) struct CoinScheme {
    commitments: Vec<G1Projective>,
    message: G2Projective,
}

/// Decodes one share for each shard. They are points of the curve, but are not checked to be in the
/// group.
fn points(shards: &[ShardIndex], bytes: &[u8]) -> Option<Vec<G2Projective>> {
    let point = |bytes: &[u8; G2_LEN]| {
        G2Projective::from_compressed_unchecked(bytes)
            .into_option()
            .filter(|point| !bool::from(point.is_identity()))
    };
    (bytes.len() == shards.len() * G2_LEN)
        .then(|| bytes.as_chunks().0.par_iter().map(point).collect())?
}

fn is_in_group(point: &G2Projective) -> bool {
    G2Affine::from(point).is_torsion_free().into()
}

/// The weights that give a polynomial's value at 0 from its values at `xs`, which are distinct.
fn lagrange(xs: &[Scalar]) -> Vec<Scalar> {
    let product: Scalar = xs.iter().product();
    let weight = |own: &Scalar| {
        let others: Scalar = xs.iter().filter(|x| *x != own).map(|x| x - own).product();
        product * (others * own).invert().expect("no factor is zero")
    };
    xs.par_iter().map(weight).collect()
}

impl CoinScheme {
    /// Sums the dealings into the coin's key. Returns `None` if there is no dealing.
    pub(crate) fn new<'a>(
        committee: &Committee,
        round: [u8; 32],
        dealings: impl Iterator<Item = &'a Dealing>,
    ) -> Option<Self> {
        let add = |sum: Vec<G1Projective>, next: Vec<G1Projective>| {
            sum.iter().zip(next).map(|(a, b)| a + b).collect()
        };
        let commitments = dealings.map(|dealing| dealing.commitments.clone()).reduce(add)?;
        let statement =
            Statement::Coin { epoch: committee.epoch(), round }.to_bytes(committee.domain());
        Some(Self {
            commitments,
            message: G2Projective::hash_to_curve(&statement, Signature::CIPHERSUITE, &[]),
        })
    }

    /// A member's shares of the coin, from its shares of the key.
    pub(crate) fn share(&self, secrets: &[Scalar]) -> Bytes {
        let sign = |secret: &Scalar| (self.message * secret).to_compressed();
        secrets.par_iter().flat_map_iter(sign).collect::<Vec<u8>>().into()
    }

    pub(crate) fn is_valid(&self, shards: &[ShardIndex], bytes: &[u8]) -> bool {
        let weights = random_scalars(shards.len());
        points(shards, bytes).is_some_and(|points| {
            !points.is_empty()
                && points.par_iter().all(is_in_group)
                && signs(
                    weighted_key(&self.commitments, shards, &weights),
                    self.message,
                    G2Projective::multi_exp(&points, &weights),
                )
        })
    }

    /// Combines the first `n - f` shares into the coin. Returns `None` if there are too few or one
    /// is invalid. Only the result is verified, which takes a single check.
    pub(crate) fn combine<'a>(
        &self,
        shares: impl Iterator<Item = (&'a [ShardIndex], &'a Bytes)>,
    ) -> Option<Coin> {
        let needed = self.commitments.len();
        let (mut xs, mut values): (Vec<Scalar>, Vec<G2Projective>) = Default::default();
        for (shards, bytes) in shares {
            if xs.len() < needed {
                xs.extend(shards.iter().copied().map(x_of));
                values.extend(points(shards, bytes)?);
            }
        }
        let signature = G2Projective::multi_exp(values.get(..needed)?, &lagrange(&xs[..needed]));
        let is_valid =
            is_in_group(&signature) && signs(self.commitments[0], self.message, signature);
        is_valid.then(|| Coin(Sha256::digest(signature.to_compressed()).into()))
    }
}
