//! The insurance contract with a committee and providers that the test plays.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use floe_chain::{
    Account, Chain, ChainError, Genesis,
    insurance::{
        AllocationTable, Decision, Dispute, FileId, InsuredFile, Policy, ReplicaId, SectorId,
    },
};
use floe_codec::{
    ShardCount,
    seal::{self, Tree, Word},
};
use floe_proto::{
    Committee, PeerKey, Seat, SecretKey, U256, join_signatures,
    wire::{Agenda, Assignment, Findings, Placement},
};

use crate::{
    harness::noise,
    world::{World, eth},
};

pub(crate) const UNIT: usize = 512;

pub(crate) fn entry(sector: SectorId, replica: ReplicaId) -> Assignment {
    Assignment { sector: sector.0, replica: replica.0 }
}

/// Relays a decision with the signatures of these keys.
pub(crate) async fn relay(
    relayer: &Account,
    committee: &Committee,
    keys: &[SecretKey],
    decision: &Decision,
) -> Result<(), ChainError> {
    let sign = |key: &SecretKey| {
        (
            committee.seat_of(key.public()).unwrap(),
            key.sign(committee.domain(), &decision.statement()),
        )
    };
    let signed: BTreeMap<Seat, _> = keys.iter().map(sign).collect();
    let (signers, signature) = join_signatures(committee, &signed).unwrap();
    relayer.decide(decision, &signers, signature).await
}

/// The next decision, which gives all new files their seeds. With `is_list` it is the list of the present round.
pub(crate) async fn next_decision(chain: &Chain, findings: Findings, is_list: bool) -> Decision {
    let (table, epoch) =
        (chain.allocation_table().await.unwrap(), chain.clock().await.unwrap().epoch.0);
    let (serial, round) = (table.counters.decisions, if is_list { table.status.round } else { 0 });
    let agenda = Agenda {
        epoch,
        serial,
        round,
        seeded_up_to: table.counters.files.min(table.counters.seeded + 128),
    };
    Decision {
        agenda,
        findings,
        is_last: is_list,
        coin: Tree::of(&[U256::from(serial).to_be_bytes()]).root(),
    }
}

/// Each sector has an operator of its own, who is its prover too. The stranger owns the files, and the founder relays.
pub(crate) struct Deciders {
    pub(crate) world: World,
    pub(crate) operators: Vec<Account>,
    /// The segments of each file.
    pub(crate) data: BTreeMap<FileId, Vec<Vec<Word>>>,
}

impl Deciders {
    /// Tiny sectors, one for each multiple of the smallest, with 10 eth for each multiple. No replica moves by chance.
    pub(crate) async fn new(sectors: &[u64], change: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy::for_testing(eth(1), 4);
        (policy.unit, policy.size_limit, policy.refresh) = (UNIT as u32, UNIT as u32, u32::MAX);
        (policy.deposit, policy.ratio, policy.byte_rent) = (eth(10), 0.625, 1 << 40);
        change(&mut policy);
        Self::with_policy(policy, &[3, 3, 2, 2], sectors).await
    }

    pub(crate) async fn with_policy(policy: Policy, stakes: &[u128], sectors: &[u64]) -> Self {
        let mut genesis = Genesis::new(
            ShardCount::new(stakes.iter().sum::<u128>() as u64).unwrap(),
            Duration::from_secs(1 << 30),
        );
        genesis.insurance = policy;
        let world = World::of(genesis, Some(0), stakes).await;
        world.founder.start().await.unwrap();
        let mut deciders = Self { world, operators: Vec::new(), data: BTreeMap::new() };
        for multiple in sectors {
            deciders.add_sector(*multiple).await;
        }
        deciders
    }

    pub(crate) fn chain(&self) -> &Chain {
        self.world.founder.chain()
    }

    pub(crate) fn owner(&self) -> &Account {
        &self.world.stranger
    }

    pub(crate) fn operator(&self, sector: SectorId) -> &Account {
        &self.operators[sector.0 as usize - 1]
    }

    pub(crate) async fn table(&self) -> Arc<AllocationTable> {
        self.chain().allocation_table().await.unwrap()
    }

    pub(crate) async fn file(&self, id: FileId) -> InsuredFile {
        self.chain().insured_file(id).await.unwrap().unwrap()
    }

    /// The present sector of each of a file's replicas that has one.
    pub(crate) async fn holders(&self, id: FileId) -> Vec<(ReplicaId, SectorId)> {
        let table = self.table().await;
        let holdings = table.files().filter(|file| file.id == id).flat_map(|file| file.holdings());
        holdings.filter_map(|(replica, holding)| Some((replica, holding.sector?))).collect()
    }

    /// A sector's deposit, and what its operator has earned.
    pub(crate) async fn wealth(&self, sector: SectorId) -> [U256; 2] {
        [
            self.chain().sector(sector).await.unwrap().deposit,
            self.chain().credit(self.operator(sector).address()).await.unwrap(),
        ]
    }

    /// Members with the fewest shards that are a quorum sign it, which is the dearest to check.
    pub(crate) async fn decide(&self, findings: Findings, is_list: bool) {
        let (committee, decision) =
            (self.world.committee().await, next_decision(self.chain(), findings, is_list).await);
        let weight = |count: &usize| committee.weight(committee.seats().take(*count));
        let signers = (1..).find(|count| weight(count) >= committee.shards().quorum()).unwrap();
        let keys = Vec::from_iter(
            (0..signers as u8).map(|seat| self.world.key_of(&committee, seat).clone()),
        );
        relay(&self.world.founder, &committee, &keys, &decision).await.unwrap();
    }

    pub(crate) async fn add_sector(&mut self, multiple: u64) -> SectorId {
        let operator = self.world.wallet(&format!("operator-{}", self.operators.len())).await;
        let policy = self.chain().current_policy().await.unwrap();
        let capacity = multiple * policy.smallest_sector();
        self.world
            .founder
            .transfer(operator.address(), policy.deposit_for(capacity))
            .await
            .unwrap();
        let id =
            operator.register_sector(PeerKey([1; 32]), operator.address(), capacity).await.unwrap();
        operator.commit_sector(id, [1; 32]).await.unwrap();
        self.operators.push(operator);
        self.decide(Findings { activated: vec![id.0], ..Findings::default() }, false).await;
        id
    }

    /// Adds `noise(seed, len)`, which stays pending.
    pub(crate) async fn add(
        &mut self,
        seed: u64,
        len: usize,
        value: u128,
        rounds: u64,
    ) -> Result<FileId, ChainError> {
        let plan = self.chain().plan_insurance(len as u64, eth(value)).await?.unwrap();
        let segments = seal::split(&noise(seed, len), plan.segments.into());
        let roots = Vec::from_iter(segments.iter().map(|words| Tree::of(words).root()));
        let id = self.owner().insure(&plan, &roots, rounds).await?;
        self.data.insert(id, segments);
        Ok(id)
    }

    /// The placement in which each replica of a file that has its seed goes to its first candidate, but for `silent`.
    pub(crate) fn placement(
        table: &AllocationTable,
        id: FileId,
        silent: &[SectorId],
    ) -> Option<Placement> {
        let file = table.files().find(|file| file.id == id)?;
        let draw = |replica| {
            table
                .transfer(replica)?
                .candidates
                .into_iter()
                .find(|(_, sector)| !silent.contains(sector))
                .map(|(draw, _)| draw)
        };
        let mut draws: Vec<u8> = file.replicas(file.segments()).map(draw).collect::<Option<_>>()?;
        while draws.pop_if(|draw| *draw == 0).is_some() {}
        Some(Placement { file: id.0, draws: draws.into() })
    }

    pub(crate) async fn place(&self, id: FileId, silent: &[SectorId]) {
        self.decide(Findings::default(), false).await;
        let placed = Vec::from_iter(Self::placement(&*self.table().await, id, silent));
        self.decide(Findings { placed, ..Findings::default() }, false).await;
    }

    pub(crate) async fn insure(
        &mut self,
        seed: u64,
        len: usize,
        value: u128,
        rounds: u64,
    ) -> FileId {
        let id = self.add(seed, len, value, rounds).await.unwrap();
        self.place(id, &[]).await;
        id
    }

    pub(crate) async fn run_due(&self) {
        while self.chain().cover().await.unwrap().is_busy {
            assert!(self.world.founder.run_due().await.unwrap());
        }
    }

    /// Opens the next round, if one is needed, and says whether it has.
    pub(crate) async fn open_round(&self) -> bool {
        let Some(start) = self.chain().cover().await.unwrap().next_round else { return false };
        self.world.move_to(start).await;
        assert!(self.world.founder.run_due().await.unwrap());
        self.run_due().await;
        true
    }

    /// Passes rounds in which the committee lists these sectors, each with its first replica.
    pub(crate) async fn pass(&self, rounds: u32, failing: &[SectorId]) {
        for _ in 0..rounds {
            if self.open_round().await {
                let table = self.table().await;
                let failed = failing.iter().map(|id| {
                    entry(*id, table.replicas_of(*id).first().copied().unwrap_or(ReplicaId(0)))
                });
                let lost = table
                    .files()
                    .filter(|file| table.is_lost(file))
                    .map(|file| file.id.0)
                    .collect();
                self.decide(
                    Findings { failed: failed.collect(), lost, ..Findings::default() },
                    true,
                )
                .await;
                self.run_due().await;
            }
        }
    }

    pub(crate) fn proof(&self, dispute: &Dispute, segment: u8) -> Vec<Word> {
        let words = &self.data[&dispute.replica.file()][usize::from(segment)];
        let tree = Tree::of(words);
        dispute.prove(segment, words.len() as u64, |index| tree.open_among(index, words)).unwrap()
    }

    /// Answers the open disputes against these sectors.
    pub(crate) async fn answer(&self, sectors: &[SectorId]) {
        let table = self.table().await;
        for dispute in table
            .disputes
            .iter()
            .filter(|open| open.sector.is_some_and(|sector| sectors.contains(&sector)))
        {
            if let Some(file) = table.file_of(dispute.replica) {
                let segment = file.segment_of(dispute.replica);
                self.world
                    .founder
                    .answer_dispute(dispute.id, segment, &self.proof(dispute, segment))
                    .await
                    .unwrap();
            }
        }
    }
}
