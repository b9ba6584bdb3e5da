//! One dealer's part of the coin's key: Feldman's verifiable secret sharing, with a share for each shard.
//!
//! Shares are sealed (encrypted) to their owner's long-term BLS key, by Boneh and Franklin's
//! scheme. The key that unseals them is that owner's signature over a statement which names the
//! dealer. So a wiped node can derive the key again, and a complaint can publish it without giving
//! away anything else.

use blstrs::{Compress as _, G1Affine, G1Projective, G2Affine, G2Projective, Gt, Scalar, pairing};
use bytes::Bytes;
use ff::Field as _;
use floe_codec::ShardIndex;
use floe_proto::{Committee, Seat, Signature, Statement};
use group::Group as _;
use rayon::prelude::*;
use sha2::{Digest as _, Sha256, Sha512};

const G1_LEN: usize = 48;
pub(crate) const G2_LEN: usize = 96;
const SHARE_LEN: usize = 32;
/// The domain tag of a dealer's proof that it knows its secret. Without that, the last dealer could
/// make its part cancel the others'.
const POSSESSION: &[u8] = b"FLOE_DEALER_BLS12381G2_XMD:SHA-256_SSWU_RO_";

/// Where a shard's share lies on the polynomial. The secret lies at 0.
pub(crate) fn x_of(shard: ShardIndex) -> Scalar {
    Scalar::from(u64::from(shard.0) + 1)
}

pub(crate) fn random_scalars(count: usize) -> Vec<Scalar> {
    (0..count).map(|_| Scalar::random(&mut rand::rng())).collect()
}

/// The sum of the public keys of `shards`, each times its weight.
pub(crate) fn weighted_key(
    commitments: &[G1Projective],
    shards: &[ShardIndex],
    weights: &[Scalar],
) -> G1Projective {
    let mut factors = vec![Scalar::ZERO; commitments.len()];
    for (shard, weight) in shards.iter().zip(weights) {
        let (x, mut term) = (x_of(*shard), *weight);
        for factor in &mut factors {
            *factor += term;
            term *= x;
        }
    }
    G1Projective::multi_exp(commitments, &factors)
}

pub(crate) fn signs(key: G1Projective, message: G2Projective, signature: G2Projective) -> bool {
    pairing(&key.into(), &message.into())
        == pairing(&G1Projective::generator().into(), &signature.into())
}

fn g1(bytes: &[u8; G1_LEN]) -> Option<G1Projective> {
    G1Projective::from_compressed(bytes)
        .into_option()
        .filter(|point| !bool::from(point.is_identity()))
}

/// The keystream for one member's shares.
fn masks(secret: Gt) -> impl Fn(ShardIndex, [u8; SHARE_LEN]) -> [u8; SHARE_LEN] {
    let mut seed: Vec<u8> = b"floe/seal/1".to_vec();
    secret.write_compressed(&mut seed).expect("a Vec takes any bytes");
    move |shard, share| {
        let mask = Sha256::new().chain_update(&seed).chain_update(shard.0.to_be_bytes()).finalize();
        std::array::from_fn(|index| share[index] ^ mask[index])
    }
}

/// A well-formed dealing, whose shares may still be wrong.
///
/// Its bytes are a commitment to each coefficient, the proof of possession of the first
/// coefficient, a one-time key, and the sealed share of each shard.
#[derive(Debug)]
pub(crate) struct Dealing {
    pub(crate) commitments: Vec<G1Projective>,
    one_time_key: G1Affine,
    sealed: Vec<[u8; SHARE_LEN]>,
}

impl Dealing {
    /// Makes a dealing. Each member unseals its shares with its signature over `label`. `seed` is
    /// the dealer's own signature over `label`, which it never reveals, and all its secrets are
    /// derived from that.
    pub(crate) fn deal(committee: &Committee, label: &Statement<'_>, seed: Signature) -> Bytes {
        let (shards, label) = (committee.shards(), label.to_bytes(committee.domain()));
        let seed = Sha512::new().chain_update(b"floe/deal/1").chain_update(seed.to_bytes());
        let secret = |number: u64| {
            Scalar::from_be_bytes_mod_order(
                &seed.clone().chain_update(number.to_be_bytes()).finalize(),
            )
        };
        let (one_time, coefficients) =
            (secret(0), Vec::from_iter((1..).map(secret).take(shards.quorum())));
        let commit = |secret: &Scalar| (G1Projective::generator() * secret).to_compressed();
        let mut bytes: Vec<u8> = coefficients.par_iter().flat_map_iter(commit).collect();
        bytes.extend(
            (G2Projective::hash_to_curve(&label, POSSESSION, &[]) * coefficients[0])
                .to_compressed(),
        );
        bytes.extend(commit(&one_time));

        let blinded: G2Affine =
            (G2Projective::hash_to_curve(&label, Signature::CIPHERSUITE, &[]) * one_time).into();
        let mask_of = |key: [u8; G1_LEN]| {
            masks(pairing(&g1(&key).expect("a member's key is checked").into(), &blinded))
        };
        let masks =
            Vec::from_iter(committee.members().map(|(_, member)| mask_of(member.key.to_bytes())));
        for shard in shards.shards() {
            let x = x_of(shard);
            let share =
                coefficients.iter().rfold(Scalar::ZERO, |sum, coefficient| sum * x + coefficient);
            bytes.extend(masks[usize::from(committee.owner(shard).0)](shard, share.to_bytes_be()));
        }
        bytes.into()
    }

    /// Parses a dealing, and makes the checks that need no secret key.
    pub(crate) fn parse(
        committee: &Committee,
        label: &Statement<'_>,
        bytes: &[u8],
    ) -> Option<Self> {
        let shards = committee.shards();
        let (commitments, rest) = bytes.split_at_checked(shards.quorum() * G1_LEN)?;
        let (possession, rest) = rest.split_first_chunk::<G2_LEN>()?;
        let (one_time_key, sealed) = rest.split_first_chunk::<G1_LEN>()?;
        let commitments: Vec<G1Projective> =
            commitments.as_chunks().0.par_iter().map(g1).collect::<Option<_>>()?;
        let label =
            G2Projective::hash_to_curve(&label.to_bytes(committee.domain()), POSSESSION, &[]);
        let is_valid = sealed.len() == shards.get() * SHARE_LEN
            && signs(
                commitments[0],
                label,
                G2Projective::from_compressed(possession).into_option()?,
            );
        let (one_time_key, sealed) = (g1(one_time_key)?.into(), sealed.as_chunks().0.to_vec());
        is_valid.then_some(Self { commitments, one_time_key, sealed })
    }

    /// Unseals a member's shares, and returns them if they match the commitments. `key` is the
    /// member's signature over the label.
    pub(crate) fn unseal(
        &self,
        committee: &Committee,
        seat: Seat,
        key: Signature,
    ) -> Option<Vec<Scalar>> {
        let key = G2Affine::from_compressed(&key.to_bytes()).into_option()?;
        let (unmask, own) = (masks(pairing(&self.one_time_key, &key)), committee.shards_of(seat));
        let share = |shard: &ShardIndex| {
            Scalar::from_bytes_be(&unmask(*shard, self.sealed[usize::from(shard.0)])).into_option()
        };
        let shares: Vec<Scalar> = own.iter().map(share).collect::<Option<_>>()?;
        let weights = random_scalars(own.len());
        let sum: Scalar = shares.iter().zip(&weights).map(|(share, weight)| share * weight).sum();
        (G1Projective::generator() * sum == weighted_key(&self.commitments, own, &weights))
            .then_some(shares)
    }
}
