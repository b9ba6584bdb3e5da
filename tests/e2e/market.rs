//! Version 1 of the insurance contract with tiny sectors, whose providers the test plays.

use std::{collections::BTreeMap, time::Duration};

use floe_chain::{
    Account, Chain, ChainError, Genesis,
    insurance::{
        Claim, FileId, InsuranceStatus, InsuredFile, Policy, Replica, Sector, SectorId, SectorState,
    },
};
use floe_codec::{
    ShardCount,
    seal::{self, Tree, Word},
};
use floe_proto::{PeerKey, U256};

use crate::{
    harness::noise,
    world::{World, eth},
};

pub(crate) const UNIT: usize = 512;

/// What opens any of these words.
pub(crate) fn opener(words: &[Word]) -> impl Fn(u64) -> Option<Vec<Word>> {
    let tree = Tree::of(words);
    move |index| tree.open_among(index, words)
}

/// All capacity replicas of a sector.
pub(crate) fn sealed_zeros(claim: Claim) -> Vec<Word> {
    let zeros = vec![Word::default(); claim.words as usize];
    (0..claim.units).flat_map(|unit| claim.seal(unit).seal(zeros.clone())).collect()
}

/// The founder operates every sector and runs the due tasks, and the stranger owns the files.
pub(crate) struct Market {
    pub(crate) world: World,
    pub(crate) policy: Policy,
    /// What has been uploaded, by its root.
    pub(crate) segments: BTreeMap<Word, Vec<Word>>,
    /// The sectors that do nothing.
    pub(crate) dead: Vec<SectorId>,
}

impl Market {
    /// With an active sector for each multiple of the smallest. Replicas hardly ever move by chance.
    pub(crate) async fn new(sectors: &[u64], change: impl FnOnce(&mut Policy)) -> Self {
        Self::seeded(Some(0), sectors, change).await
    }

    pub(crate) async fn seeded(
        seed: Option<u64>,
        sectors: &[u64],
        change: impl FnOnce(&mut Policy),
    ) -> Self {
        let mut policy = Policy::for_testing(eth(1), 4);
        (policy.unit, policy.size_limit, policy.delay) = (UNIT as u32, UNIT as u32, 2);
        (policy.copies, policy.refresh, policy.deposit, policy.ratio) = (3, u32::MAX, eth(10), 1.0);
        policy.window = Duration::from_secs(3600);
        change(&mut policy);
        let mut genesis = Genesis::new(ShardCount::new(10).unwrap(), Duration::from_secs(3600));
        (genesis.version, genesis.insurance) = (1, policy);
        let world = World::of(genesis, seed, &[]).await;
        let market = Self { world, policy, segments: BTreeMap::new(), dead: Vec::new() };
        for multiple in sectors {
            market.add_sector(*multiple).await;
        }
        market
    }

    pub(crate) fn provider(&self) -> &Account {
        &self.world.founder
    }

    pub(crate) fn owner(&self) -> &Account {
        &self.world.stranger
    }

    pub(crate) fn chain(&self) -> &Chain {
        self.provider().chain()
    }

    pub(crate) async fn cover(&self) -> InsuranceStatus {
        self.chain().cover().await.unwrap()
    }

    pub(crate) async fn sector(&self, id: SectorId) -> Sector {
        self.chain().sector(id).await.unwrap()
    }

    pub(crate) async fn sectors(&self) -> Vec<Sector> {
        self.chain()
            .sectors((1..=self.cover().await.sectors).map(SectorId).collect())
            .await
            .unwrap()
    }

    pub(crate) async fn file(&self, id: FileId) -> InsuredFile {
        self.chain().insured_file(id).await.unwrap().unwrap()
    }

    pub(crate) async fn replicas(&self, id: FileId) -> Vec<Replica> {
        let file = self.file(id).await;
        self.chain().replicas(file.replicas(0..file.segments).collect()).await.unwrap()
    }

    /// The sectors that have a file's replicas.
    pub(crate) async fn holders(&self, id: FileId) -> Vec<SectorId> {
        self.replicas(id).await.iter().filter_map(|replica| replica.sector).collect()
    }

    pub(crate) async fn owners_balance(&self) -> U256 {
        self.chain().balance(self.owner().address()).await.unwrap()
    }

    pub(crate) async fn run_due(&self) {
        while self.cover().await.is_busy {
            assert!(self.provider().run_due().await.unwrap());
        }
    }

    /// Registers a sector, and commits it to what `seal` gives.
    pub(crate) async fn try_sector(
        &self,
        multiple: u64,
        seal: impl Fn(Claim) -> Vec<Word>,
    ) -> (SectorId, Result<(), ChainError>) {
        let (provider, capacity) = (self.provider(), multiple * self.policy.smallest_sector());
        let id =
            provider.register_sector(PeerKey([1; 32]), provider.address(), capacity).await.unwrap();
        let words = seal(self.sector(id).await.claim);
        provider.commit_sector(id, Tree::of(&words).root()).await.unwrap();
        self.run_due().await;
        let Sector { claim, commitment, .. } = self.sector(id).await;
        let proof = claim.prove_sealed(commitment.flatten().unwrap(), &[], opener(&words)).unwrap();
        let outcome = provider.open_sector(id, &proof).await;
        self.run_due().await;
        (id, outcome)
    }

    pub(crate) async fn add_sector(&self, multiple: u64) -> SectorId {
        let (id, outcome) = self.try_sector(multiple, sealed_zeros).await;
        outcome.map(|()| id).unwrap()
    }

    /// Adds `noise(seed, len)` with rent for some rounds, and has it allocated. Nothing is uploaded yet.
    pub(crate) async fn add(
        &self,
        seed: u64,
        len: usize,
        value: u128,
        rounds: u64,
    ) -> Result<(FileId, Vec<Vec<Word>>), ChainError> {
        let plan = self.chain().plan_insurance(len as u64, eth(value)).await?.unwrap();
        let segments = seal::split(&noise(seed, len), plan.segments.into());
        let roots = Vec::from_iter(segments.iter().map(|words| Tree::of(words).root()));
        let payment = plan.price.upfront + plan.price.rent * U256::from(rounds);
        let id = self.owner().add_insured(&roots, len as u64, eth(value), payment).await?;
        self.run_due().await;
        Ok((id, segments))
    }

    pub(crate) async fn upload(&mut self, segments: Vec<Vec<Word>>) {
        self.segments.extend(segments.into_iter().map(|words| (Tree::of(&words).root(), words)));
        self.serve().await;
    }

    pub(crate) async fn insure(
        &mut self,
        seed: u64,
        len: usize,
        value: u128,
        rounds: u64,
    ) -> FileId {
        let (id, segments) = self.add(seed, len, value, rounds).await.unwrap();
        self.upload(segments).await;
        id
    }

    /// The file's words and the sealed ones.
    pub(crate) fn words(&self, replica: &Replica) -> Option<(Vec<Word>, Vec<Word>)> {
        let data = self.segments.get(&replica.claim.data_root?)?;
        Some((data.clone(), replica.claim.seal(0).seal(data.clone())))
    }

    /// Confirms a replica with these sealed words, and shows samples of them if it has to.
    pub(crate) async fn take(
        &self,
        replica: &Replica,
        data: &[Word],
        sealed: &[Word],
    ) -> Result<(), ChainError> {
        self.provider().confirm_replica(replica.id, Tree::of(sealed).root()).await?;
        if Tree::of(sealed).root() == replica.claim.root {
            return Ok(());
        }
        self.run_due().await;
        let seed = self.chain().replica(replica.id).await?.unwrap().commitment.flatten().unwrap();
        let proof = replica.claim.prove_sealed(seed, data, opener(sealed)).unwrap();
        self.provider().open_replica(replica.id, &proof).await
    }

    /// Does what honest nodes would for every sector that is not dead.
    pub(crate) async fn serve(&self) {
        self.serve_except(None).await;
    }

    /// The same, but one of them takes no replicas.
    pub(crate) async fn serve_except(&self, unwilling: Option<SectorId>) {
        let InsuranceStatus { round, seed, .. } = self.cover().await;
        let is_serving = |sector: &Sector| {
            matches!(sector.standing, SectorState::Active | SectorState::Disabled)
                && !self.dead.contains(&sector.id)
        };
        for sector in self.sectors().await.into_iter().filter(is_serving) {
            if sector.proven_in < round {
                let words = sealed_zeros(sector.claim);
                let proof =
                    sector.claim.prove_held(seed.unwrap().0, sector.owed.into(), opener(&words));
                self.provider().prove_sector(sector.id, &proof.unwrap()).await.unwrap();
            }
            let (ids, mut proofs) =
                (self.chain().replicas_of(sector.id).await.unwrap(), Vec::new());
            for replica in self.chain().replicas(ids).await.unwrap() {
                let Some((data, sealed)) = self.words(&replica) else { continue };
                if replica.sector == Some(sector.id) && replica.proven_in < round {
                    proofs.push((
                        replica.id,
                        replica.claim.prove_held(seed.unwrap().0, 1, opener(&sealed)).unwrap(),
                    ));
                } else if replica.next == Some(sector.id)
                    && replica.next != unwilling
                    && replica.commitment.is_none()
                    && self.has_source(&replica).await
                {
                    self.take(&replica, &data, &sealed).await.unwrap();
                }
            }
            if !proofs.is_empty() {
                self.provider().prove_replicas(&proofs).await.unwrap();
            }
        }
        self.run_due().await;
    }

    /// Whether its owner is uploading it, or a sector that works has its segment.
    async fn has_source(&self, replica: &Replica) -> bool {
        let file = self.file(replica.file).await;
        let is_source = |other: &Replica| {
            other.claim.data_root == replica.claim.data_root
                && other.sector.is_some_and(|sector| !self.dead.contains(&sector))
        };
        u64::from(file.confirmed) < file.count()
            || self.replicas(file.id).await.iter().any(is_source)
    }

    /// Opens the next round and runs its checks, if one is needed.
    pub(crate) async fn open_round(&self) {
        if let Some(start) = self.cover().await.next_round {
            self.world.move_to(start).await;
            assert!(self.provider().run_due().await.unwrap());
            self.run_due().await;
        }
    }

    pub(crate) async fn pass(&self, rounds: u32) {
        for _ in 0..rounds {
            self.open_round().await;
            self.serve().await;
        }
    }
}
