//! The storage upkeep protocol, SUP: whoever has a blob gets proof that a node holds its part.
//!
//! A record is all that a shard keeps of a blob. Its proof is a hash over a fresh nonce and all its
//! bytes. A node combines the proofs by XOR, hashes the sum with its key and signs that, with a
//! bitmap of the records that it has. A [`Challenge`] may split the records into groups and ask for
//! one sum for each, which shows where the damage is.
//!
//! A valid answer shows that the node had those bytes at some time between the challenge and the
//! answer. It does not show that the node had them before, or that it will serve them.

use std::ops::Range;

use floe_codec::{BlobId, ShardIndex};

use crate::{
    Committee, Identity, PeerKey, Statement, bitmap,
    wire::{self, Malformed},
};

/// The proof of one record, or of a group.
pub type Proof = [u8; 32];

/// The random value of one challenge, which keeps a node from reusing or precomputing proofs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Nonce(Proof);

impl Nonce {
    /// A nonce that commits to a random secret. By revealing that, its owner could show that a
    /// challenge is theirs.
    pub fn committing_to(secret: &[u8; 32]) -> Self {
        Self(blake3::derive_key("floe/nonce/1", secret))
    }

    /// The proof of a record, given in pieces in this order: the secondary sliver, the header, the
    /// primary sliver.
    pub fn prove<E>(
        self,
        (id, shard): (BlobId, ShardIndex),
        record: impl IntoIterator<Item = Result<impl AsRef<[u8]>, E>>,
    ) -> Result<Proof, E> {
        let mut hasher = blake3::Hasher::new_keyed(&self.0);
        hasher.update(&id.0).update(&shard.0.to_be_bytes());
        for piece in record {
            hasher.update(piece?.as_ref());
        }
        Ok(hasher.finalize().into())
    }
}

/// The records that one node is to prove.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Challenge {
    nonce: Nonce,
    /// Each blob's shards are in ascending order.
    blobs: Vec<(BlobId, Vec<ShardIndex>)>,
    records: usize,
    groups: usize,
}

impl Challenge {
    /// The most blobs in one challenge.
    pub const MAX_BLOBS: usize = 256;
    /// The most groups in one challenge.
    pub const MAX_GROUPS: usize = 8192;

    /// A challenge for `records`, which go blob by blob and then by ascending shard. It has
    /// `groups` groups, or one for each record if those are fewer. Returns `None` if there is no
    /// record, or there are too many blobs or groups.
    pub fn new(nonce: Nonce, records: &[(BlobId, ShardIndex)], groups: usize) -> Option<Self> {
        let runs = records.chunk_by(|a, b| a.0 == b.0 && a.1 < b.1);
        let blobs = runs.map(|run| (run[0].0, run.iter().map(|(_, shard)| *shard).collect()));
        Self::checked(nonce, blobs.collect(), groups.min(records.len()))
    }

    fn checked(nonce: Nonce, blobs: Vec<(BlobId, Vec<ShardIndex>)>, groups: usize) -> Option<Self> {
        let records: usize = blobs.iter().map(|(_, shards)| shards.len()).sum();
        let fits =
            blobs.len() <= Self::MAX_BLOBS && (1..=Self::MAX_GROUPS.min(records)).contains(&groups);
        fits.then_some(Self { nonce, blobs, records, groups })
    }

    /// Its nonce.
    pub fn nonce(&self) -> Nonce {
        self.nonce
    }

    /// Its records, blob by blob. They are numbered from 0 in this order.
    pub fn blobs(&self) -> &[(BlobId, Vec<ShardIndex>)] {
        &self.blobs
    }

    fn group(&self, group: usize) -> Range<usize> {
        let start = |group: usize| (group * self.records).div_ceil(self.groups);
        start(group)..start(group + 1)
    }

    fn hash(&self) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.nonce.0).update(&(self.groups as u16).to_be_bytes());
        for (id, shards) in &self.blobs {
            hasher.update(&id.0).update(&(shards.len() as u16).to_be_bytes());
            hasher.update(&Vec::from_iter(shards.iter().flat_map(|shard| shard.0.to_be_bytes())));
        }
        hasher.finalize().into()
    }

    /// Signs the challenge for the node that gave this salt.
    pub fn sign(
        &self,
        signer: &Identity,
        committee: &Committee,
        node: PeerKey,
        salt: [u8; 32],
    ) -> wire::AuditChallenge {
        let blob = |(id, shards): &(BlobId, Vec<ShardIndex>)| wire::AuditedBlob {
            blob_id: wire::blob_id_bytes(*id),
            shards: wire::shard_set_bytes(committee.shards(), shards),
        };
        let statement = Statement::Audit { node, salt, challenge: self.hash() };
        wire::AuditChallenge {
            nonce: self.nonce.0.to_vec().into(),
            blobs: self.blobs.iter().map(blob).collect(),
            groups: self.groups as u32,
            signer: signer.public().0.to_vec().into(),
            signature: signer.sign(committee.domain(), &statement).to_bytes().to_vec().into(),
        }
    }

    /// Checks that a challenge was signed for this node and this salt, and returns it with its
    /// signer.
    pub fn verify(
        message: &wire::AuditChallenge,
        committee: &Committee,
        node: PeerKey,
        salt: [u8; 32],
    ) -> Result<(Self, PeerKey), Malformed> {
        let blob = |blob: &wire::AuditedBlob| {
            Ok((wire::blob_id(&blob.blob_id)?, wire::shard_set(committee.shards(), &blob.shards)?))
        };
        let blobs = message
            .blobs
            .iter()
            .take(Self::MAX_BLOBS + 1)
            .map(blob)
            .collect::<Result<_, Malformed>>()?;
        let nonce = Nonce(wire::array(&message.nonce, "nonce")?);
        let challenge =
            Self::checked(nonce, blobs, message.groups as usize).ok_or(Malformed("challenge"))?;
        let signer = PeerKey(wire::array(&message.signer, "key")?);
        let statement = Statement::Audit { node, salt, challenge: challenge.hash() };
        signer.verify(committee.domain(), &statement, &message.signature)?;
        Ok((challenge, signer))
    }

    /// Checks a node's answer, and returns what it shows of each record. `truth` gives the correct
    /// proof of the record with a number.
    pub fn judge(
        &self,
        answer: &wire::AuditAnswer,
        committee: &Committee,
        node: PeerKey,
        truth: impl Fn(usize) -> Proof,
    ) -> Result<Vec<Finding>, Malformed> {
        let held = bitmap::read(self.records, &answer.held).ok_or(Malformed("set of records"))?;
        let proofs: &[Proof] = match answer.proofs.as_chunks() {
            (proofs, []) if proofs.len() == self.groups => proofs,
            _ => return Err(Malformed("list of proofs")),
        };
        node.verify(committee.domain(), &self.answered(answer), &answer.signature)?;
        let mut expected = Prover::new(self);
        held.for_each(|record| expected.add(record, truth(record)));
        let mut findings = vec![Finding::Missing; self.records];
        for (group, (proof, true_one)) in proofs.iter().zip(expected.proofs(node)).enumerate() {
            let finding = if *proof == true_one { Finding::Proven } else { Finding::Suspect };
            self.group(group)
                .filter(|record| expected.held[*record])
                .for_each(|record| findings[record] = finding);
        }
        Ok(findings)
    }

    /// Signs an answer's bitmap and proofs as they are.
    pub fn sign_answer(
        &self,
        answer: wire::AuditAnswer,
        node: &Identity,
        committee: &Committee,
    ) -> wire::AuditAnswer {
        let signature = node.sign(committee.domain(), &self.answered(&answer));
        wire::AuditAnswer { signature: signature.to_bytes().to_vec().into(), ..answer }
    }

    fn answered(&self, answer: &wire::AuditAnswer) -> Statement<'static> {
        let hash = blake3::Hasher::new().update(&answer.held).update(&answer.proofs).finalize();
        Statement::Audited { challenge: self.hash(), answer: hash.into() }
    }
}

/// What an answer shows of one record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finding {
    /// The node has proven that it has the record.
    Proven,
    /// The node says that it lacks the record.
    Missing,
    /// The node claims to have the record, but the proof of its group is wrong.
    Suspect,
}

/// Builds an answer by adding up the proofs of records, group by group.
#[derive(Debug)]
pub struct Prover<'a> {
    challenge: &'a Challenge,
    held: Vec<bool>,
    sums: Vec<Proof>,
}

impl<'a> Prover<'a> {
    /// A prover with no records yet.
    pub fn new(challenge: &'a Challenge) -> Self {
        Self {
            challenge,
            held: vec![false; challenge.records],
            sums: vec![Proof::default(); challenge.groups],
        }
    }

    /// Adds the record with this number, once.
    ///
    /// # Panics
    ///
    /// If the challenge has no such record.
    pub fn add(&mut self, record: usize, proof: Proof) {
        self.held[record] = true;
        let sum = &mut self.sums[record * self.challenge.groups / self.challenge.records];
        sum.iter_mut().zip(proof).for_each(|(byte, other)| *byte ^= other);
    }

    /// Each group's sum, hashed with the node's key so that no other node can reuse it.
    fn proofs(&self, node: PeerKey) -> impl Iterator<Item = Proof> {
        self.sums.iter().map(move |sum| blake3::hash(&[*sum, node.0].concat()).into())
    }

    /// The signed answer.
    pub fn finish(&self, node: &Identity, committee: &Committee) -> wire::AuditAnswer {
        let answer = wire::AuditAnswer {
            held: bitmap::write(
                self.held.len(),
                (0..self.held.len()).filter(|record| self.held[*record]),
            ),
            proofs: self.proofs(node.public()).flatten().collect(),
            signature: Default::default(),
        };
        self.challenge.sign_answer(answer, node, committee)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

    use super::*;
    use crate::{Address, Domain, Epoch, Member, SecretKey, U256};

    fn committee(node: &Identity) -> Committee {
        let member = Member {
            peer: node.public(),
            key: SecretKey::from_seed(&[1; 32]).public(),
            stake: U256::ZERO,
        };
        Committee::new(
            Domain { chain_id: 1, contract: Address::ZERO },
            Epoch(1),
            vec![member],
            vec![0; 50].into(),
        )
        .unwrap()
    }

    #[test]
    fn a_wrong_record_spoils_its_own_group_and_no_other() {
        let (node, mut rng) = (Identity::from_seed(&[2; 32]), StdRng::seed_from_u64(1));
        let (committee, nonce) = (committee(&node), Nonce::committing_to(&[3; 32]));
        for _ in 0..60 {
            let count: usize = rng.random_range(1..150);
            let records = Vec::from_iter(
                (0..count).map(|at| (BlobId([(at / 50) as u8; 32]), ShardIndex(at as u16 % 50))),
            );
            let challenge = Challenge::new(nonce, &records, rng.random_range(1..200)).unwrap();
            let proof = |record: usize, bytes: &[u8]| {
                nonce.prove(records[record], [Ok::<_, ()>(bytes)]).unwrap()
            };
            let (bad, lost) = (rng.random_range(0..count), rng.random_range(0..count));
            let mut prover = Prover::new(&challenge);
            for record in (0..count).filter(|record| *record != lost) {
                prover.add(
                    record,
                    proof(record, if record == bad { b"damaged" } else { b"the same" }),
                );
            }
            let answer = prover.finish(&node, &committee);
            let findings = challenge
                .judge(&answer, &committee, node.public(), |record| proof(record, b"the same"));
            let group = |record: usize| record * challenge.groups / count;
            let expected = (0..count).map(|record| match record {
                _ if record == lost => Finding::Missing,
                _ if bad != lost && group(record) == group(bad) => Finding::Suspect,
                _ => Finding::Proven,
            });
            assert_eq!(findings, Ok(expected.collect()));
        }
    }

    #[test]
    fn a_challenge_counts_for_one_node_and_one_salt_and_only_as_it_was_signed() {
        let [node, signer] = [2, 3].map(|seed| Identity::from_seed(&[seed; 32]));
        let (committee, records) =
            (committee(&node), [0, 7].map(|shard| (BlobId([1; 32]), ShardIndex(shard))));
        let challenge = Challenge::new(Nonce::committing_to(&[3; 32]), &records, 1).unwrap();
        let signed = challenge.sign(&signer, &committee, node.public(), [4; 32]);
        let verify = |message: &wire::AuditChallenge, node: &Identity, salt: u8| {
            Challenge::verify(message, &committee, node.public(), [salt; 32])
        };
        assert_eq!(verify(&signed, &node, 4), Ok((challenge, signer.public())));
        assert!(verify(&signed, &node, 5).is_err() && verify(&signed, &signer, 4).is_err());
        for groups in [0, 2, 3, u32::MAX] {
            assert!(verify(&wire::AuditChallenge { groups, ..signed.clone() }, &node, 4).is_err());
        }
        let mut longer = signed.clone();
        longer.blobs.push(signed.blobs[0].clone());
        assert_eq!(verify(&longer, &node, 4), Err(Malformed("signature")));
        longer.blobs = vec![signed.blobs[0].clone(); 257];
        assert_eq!(verify(&longer, &node, 4), Err(Malformed("challenge")));
    }
}
