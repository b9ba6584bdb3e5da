//! The coin: a threshold BLS signature that takes the shares of `n - f` shards, and has one value.

use std::{collections::BTreeMap, time::Duration};

use blstrs::{G1Projective, G2Affine, G2Projective, Scalar};
use bytes::Bytes;
use ff::Field as _;
use floe_codec::ShardIndex;
use floe_proto::{Committee, Seat, Signature, Statement};
use group::Group as _;
use rayon::prelude::*;
use sha2::{Digest as _, Sha256};

use crate::dealing::{Dealing, G2_LEN, random_scalars, signs, weighted_key, x_of};

/// A round's randomness.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Coin(pub [u8; 32]);

/// The threshold signature that a coin is the hash of. It lets a member check the coin without the shares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CoinProof([u8; G2_LEN]);

impl CoinProof {
    /// The coin.
    pub fn coin(&self) -> Coin {
        Coin(Sha256::digest(self.0).into())
    }

    /// Its form on the wire.
    pub fn to_bytes(&self) -> Bytes {
        Bytes::copy_from_slice(&self.0)
    }
}

/// The committee's threshold key, as one member has it.
#[derive(Debug)]
pub struct CoinKey {
    commitments: Vec<G1Projective>,
    /// The member's share for each of its shards, unless a dealer has given it wrong ones.
    secrets: Option<Vec<Scalar>>,
}

impl CoinKey {
    /// Sums the dealings, each with the member's shares of it. Returns `None` if there is no dealing.
    pub(crate) fn new<'a>(
        dealings: impl Iterator<Item = &'a (Dealing, Option<Vec<Scalar>>)>,
    ) -> Option<Self> {
        let part = |(dealing, own): &(Dealing, Option<Vec<Scalar>>)| Self {
            commitments: dealing.commitments.clone(),
            secrets: own.clone(),
        };
        dealings.map(part).reduce(|sum, next| Self {
            commitments: sum.commitments.iter().zip(next.commitments).map(|(a, b)| a + b).collect(),
            secrets: (sum.secrets.zip(next.secrets))
                .map(|(sum, next)| sum.iter().zip(next).map(|(a, b)| a + b).collect()),
        })
    }

    /// The scheme for the coin of the committee's round with this ID.
    pub fn scheme(&self, committee: &Committee, round: [u8; 32]) -> CoinScheme {
        let statement =
            Statement::Coin { epoch: committee.epoch(), round }.to_bytes(committee.domain());
        CoinScheme {
            commitments: self.commitments.clone(),
            message: G2Projective::hash_to_curve(&statement, Signature::CIPHERSUITE, &[]),
        }
    }

    /// The member's shares of that coin, or nothing if its shares of the key are wrong. It must have stopped
    /// serving before it lets anyone see them.
    pub fn shares(&self, scheme: &CoinScheme) -> Bytes {
        let sign = |secret: &Scalar| (scheme.message * secret).to_compressed();
        let secrets = self.secrets.as_deref().unwrap_or_default();
        secrets.par_iter().flat_map_iter(sign).collect::<Vec<u8>>().into()
    }
}

/// The public key and the message of one round's coin, which check its shares.
#[derive(Debug)]
pub struct CoinScheme {
    commitments: Vec<G1Projective>,
    message: G2Projective,
}

/// The members that a member asks to combine the coin of a round, each with the time after which it does so.
///
/// Combining is most of a coin's cost, so all ask the same member first. The number that they ask then doubles
/// every half second, which leaves a faulty one little to gain by silence. Those that are not connected come last.
pub fn collectors(
    committee: &Committee,
    round: u8,
    is_connected: impl Fn(Seat) -> bool,
) -> Vec<(Duration, Seat)> {
    let mut seats: Vec<Seat> = committee.seats().collect();
    let first = (committee.epoch().0 as usize + usize::from(round)) % seats.len().max(1);
    seats.rotate_left(first);
    seats.sort_by_key(|seat| !is_connected(*seat));
    (1_u32..).map(|rank| Duration::from_millis(500) * rank.ilog2()).zip(seats).collect()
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
    /// Checks a coin that another member has combined.
    pub fn verify(&self, bytes: &[u8]) -> Option<CoinProof> {
        self.accept(G2Projective::from_compressed_unchecked(bytes.try_into().ok()?).into_option()?)
    }

    fn accept(&self, signature: G2Projective) -> Option<CoinProof> {
        let is_valid =
            is_in_group(&signature) && signs(self.commitments[0], self.message, signature);
        is_valid.then(|| CoinProof(signature.to_compressed()))
    }

    fn is_valid(&self, shards: &[ShardIndex], bytes: &[u8]) -> bool {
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
    fn combine<'a>(
        &self,
        shares: impl Iterator<Item = (&'a [ShardIndex], &'a Bytes)>,
    ) -> Option<CoinProof> {
        let needed = self.commitments.len();
        let (mut xs, mut values): (Vec<Scalar>, Vec<G2Projective>) = Default::default();
        for (shards, bytes) in shares {
            if xs.len() < needed {
                xs.extend(shards.iter().copied().map(x_of));
                values.extend(points(shards, bytes)?);
            }
        }
        self.accept(G2Projective::multi_exp(values.get(..needed)?, &lagrange(&xs[..needed])))
    }
}

/// Combines a coin from shares of which some may be wrong.
#[derive(Debug, Default)]
pub struct Combiner {
    /// Whether each member's shares are valid, for those that had to be checked.
    verdicts: BTreeMap<Seat, bool>,
}

impl Combiner {
    /// Tries to combine the shares so far, which a member must not have changed since the last call. It checks
    /// them one by one only if that fails.
    pub fn combine(
        &mut self,
        scheme: &CoinScheme,
        committee: &Committee,
        shares: &BTreeMap<Seat, Bytes>,
    ) -> Option<CoinProof> {
        for is_second_try in [false, true] {
            for (seat, bytes) in shares.iter().filter(|_| is_second_try) {
                let is_valid = || scheme.is_valid(committee.shards_of(*seat), bytes);
                self.verdicts.entry(*seat).or_insert_with(is_valid);
            }
            let usable =
                || shares.iter().filter(|(seat, _)| self.verdicts.get(seat) != Some(&false));
            if committee.weight(usable().map(|(seat, _)| *seat)) < committee.shards().quorum() {
                return None;
            }
            let proof =
                scheme.combine(usable().map(|(seat, bytes)| (committee.shards_of(*seat), bytes)));
            if proof.is_some() {
                return proof;
            }
        }
        None
    }
}
