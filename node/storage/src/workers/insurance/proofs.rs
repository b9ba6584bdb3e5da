//! A provider's proofs, from the words on its disk.

use floe_chain::insurance::{Claim, ReplicaId, SectorId};
use floe_codec::{
    Content,
    seal::{Prover, Question, Tree, Word},
};
use floe_p2p::compute;
use floe_proto::wire::{self, Malformed, Reason, Refusal};

use super::{InsuranceDriver, View};
use crate::{
    store::replicas::{ReplicaStore, Sealed, SealedName},
    workers::sectors::capacity,
};

/// One replica of a file.
pub(super) struct ReplicaProver<'a> {
    claim: Claim,
    sealed: Sealed<'a>,
    /// The tree over the file's words, if any of those are to be opened.
    data: Option<Tree>,
    /// The file's words, if they are at hand. Otherwise each sample has to unseal a chunk.
    unsealed: Option<Content>,
}

impl<'a> ReplicaProver<'a> {
    pub(super) fn new(
        files: &'a ReplicaStore,
        replica: ReplicaId,
        claim: Claim,
        opens_data: bool,
    ) -> Option<Self> {
        let [name, tree] = SealedName::pair(replica, &claim);
        let data = match opens_data {
            true => Some(Tree::from_chunks(claim.words, files.open(tree)?.all()?)?),
            false => None,
        };
        Some(Self { claim, sealed: files.open(name)?, data, unsealed: None })
    }
}

impl Prover for ReplicaProver<'_> {
    fn open(&self, index: u64) -> Option<Vec<Word>> {
        self.sealed.opening(index)
    }

    fn open_data(&self, index: u64) -> Option<Vec<Word>> {
        let tree = self.data.as_ref()?;
        if let Some(data) = &self.unsealed {
            return tree.open_in(index, data);
        }
        let chunk = tree.chunk_of(index);
        let words =
            self.claim.seal(0).unseal_run(chunk.start, &self.sealed.range(chunk)?, |place| {
                self.sealed.word(place)
            });
        tree.open(index, &words.ok()?)
    }

    fn all(&self) -> Option<Vec<Word>> {
        self.sealed.all()
    }
}

/// The capacity replicas of a sector, whose data are zeros and are never opened.
struct CapacityProver<F>(F);

impl<F: Fn(u64) -> Option<Vec<Word>>> Prover for CapacityProver<F> {
    fn open(&self, index: u64) -> Option<Vec<Word>> {
        self.0(index)
    }

    fn open_data(&self, _: u64) -> Option<Vec<Word>> {
        None
    }

    fn all(&self) -> Option<Vec<Word>> {
        None
    }
}

impl InsuranceDriver {
    /// Answers a member's request for a proof.
    pub(crate) async fn prove(&self, asked: &wire::ProofRequest) -> Result<Vec<Word>, Refusal> {
        let salt: Word = asked.salt[..]
            .try_into()
            .map_err(|_| Refusal::new(Reason::BadRequest, Malformed("salt")))?;
        let (sector, replica) = (SectorId(asked.sector), ReplicaId(asked.replica));
        let claim_in = |view: &View| match replica.0 {
            _ if !view.own.contains(&sector) => None,
            0 => view
                .table
                .sectors
                .capacity_claim(sector)
                .filter(|claim| claim.root != Word::default()),
            _ => view.claim(replica),
        };
        let lacking = || Refusal::new(Reason::NotFound, "it lacks those words");
        let claim = claim_in(&*self.view_where(|view| claim_in(view).is_some()).await?)
            .ok_or_else(lacking)?;
        let question = if asked.held == 0 { Question::Sealed } else { Question::Held(asked.held) };
        // A proof of sealing has to unseal words. Those of possession have a short window, and must not wait for that.
        let _turn = if question == Question::Sealed {
            self.state.limits.proving.acquire().await.ok()
        } else {
            None
        };
        let (files, challenge) = (self.files.clone(), claim.challenge(question, salt));
        let unsealed = self.state.intake.borrow().unsealed.get(&replica).cloned();
        let proof = compute(move || match replica.0 {
            0 => challenge.prove(&CapacityProver(capacity::opener(&files, sector, claim)?)),
            _ => challenge.prove(&ReplicaProver {
                unsealed,
                ..ReplicaProver::new(&files, replica, claim, challenge.opens_data())?
            }),
        });
        proof.await.ok_or_else(|| {
            // What has turned out to be damaged is gone now, and has to be made again.
            self.state.intake.send_modify(|_| {});
            lacking()
        })
    }
}
