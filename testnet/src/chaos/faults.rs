//! Taking a campaign's steps on real processes, and checking the nodes after each.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use crate::{Corruption, Part, Testnet, TestnetError};
use floe_light::NodeAudit;
use floe_proto::{Address, PeerId};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;

use super::{
    CampaignError,
    history::History,
    load::new_client,
    retry,
    schedule::{Fault, Step},
};

pub(super) struct Faults<'a> {
    testnet: &'a Testnet,
    history: &'a History,
    /// The fault that each node has now.
    injected: BTreeMap<usize, Fault>,
    retired: BTreeSet<usize>,
    /// The nodes that have ever had damage that only an owner's audit can find.
    silently_corrupted: BTreeSet<usize>,
    /// The nodes that had a fault during this epoch's challenge.
    may_be_penalised: BTreeSet<usize>,
}

impl<'a> Faults<'a> {
    pub(super) fn new(testnet: &'a Testnet, history: &'a History) -> Self {
        let (injected, retired, silently_corrupted, may_be_penalised) = Default::default();
        Self { testnet, history, injected, retired, silently_corrupted, may_be_penalised }
    }

    pub(super) async fn take(&mut self, step: Step) -> Result<(), CampaignError> {
        let testnet = self.testnet;
        match step {
            Step::Wait(time) => sleep(time).await,
            Step::Inject(node, fault) => self.inject(node, fault).await?,
            Step::Restore(node) => self.restore(node).await?,
            Step::Confirm => self.confirm().await?,
            Step::ChainOutage(time) => {
                testnet.stop(&[Part::Chain]).await?;
                sleep(time).await;
                testnet.start(&[Part::Chain], None).await?;
            }
            Step::Join(_) => drop(testnet.add(None).await?),
            Step::Leave(node) => testnet.remove(node).await?,
            Step::Retire(node) => {
                testnet.stop(&[Part::Node(node)]).await?;
                self.retired.insert(node);
            }
            Step::NextEpoch => self.next_epoch().await?,
            Step::Challenge => self.challenge().await?,
        }
        self.check_processes().await?;
        self.history.certified().await?;
        self.history.check_payments().await
    }

    async fn signal(&self, node: usize, signal: Signal) -> Result<(), CampaignError> {
        let pid = self.testnet.status().await?.nodes[node].pid;
        let pid = pid.and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
        kill_process(pid.ok_or_else(|| ended(node))?, signal).map_err(|_| ended(node))
    }

    async fn inject(&mut self, node: usize, fault: Fault) -> Result<(), CampaignError> {
        let (testnet, part) = (self.testnet, [Part::Node(node)]);
        self.injected.insert(node, fault);
        match fault {
            Fault::Kill => testnet.stop(&part).await?,
            Fault::Freeze => self.signal(node, Signal::STOP).await?,
            Fault::Wipe => testnet.wipe(&[node]).await?,
            Fault::Corrupt { is_hidden } => {
                let how = Corruption { is_hidden, ..Corruption::default() };
                self.silently_corrupted.extend(is_hidden.then_some(node));
                testnet.corrupt(&[node], how).await?;
                testnet.start(&part, None).await?;
            }
            Fault::Misbehave(kind) => {
                testnet.stop(&part).await?;
                testnet.start(&part, Some(kind)).await?;
            }
        }
        Ok(())
    }

    async fn restore(&mut self, node: usize) -> Result<(), CampaignError> {
        match self.injected.remove(&node) {
            Some(Fault::Freeze) => self.signal(node, Signal::CONT).await?,
            Some(Fault::Misbehave(_)) => self.testnet.stop(&[Part::Node(node)]).await?,
            _ => {}
        }
        Ok(self.testnet.start(&[Part::Node(node)], None).await?)
    }

    /// The number of each node that is not in `but`.
    async fn nodes(
        &self,
        but: impl Fn(&usize) -> bool,
    ) -> Result<BTreeMap<PeerId, usize>, CampaignError> {
        let nodes = self.testnet.status().await?.nodes.into_iter().map(|node| node.address.peer);
        Ok(nodes.zip(0..).filter(|(_, node)| !but(node)).collect())
    }

    /// Waits until every honest node has proven every certified blob. Nodes have to heal by themselves, so the
    /// owner sends only what hidden damage has taken.
    async fn confirm(&self) -> Result<(), CampaignError> {
        let honest = self.nodes(|node| self.injected.contains_key(node)).await?;
        let owner = new_client(self.testnet)?;
        let mut open = self.history.certified().await?;
        retry(async || {
            let (mut problem, mut rest, mut hidden) = (None, Vec::new(), Vec::new());
            for (blob, audit) in open.iter().zip(owner.audit(&open).await?) {
                let lacking = |found: &&NodeAudit| found.missing + found.unreachable > 0;
                for found in audit.nodes.iter().filter(lacking) {
                    let Some(node) = honest.get(&found.peer) else { continue };
                    problem = Some(format!("node {node} does not get blob {} back", blob.id()));
                    rest.push(blob.clone());
                    if found.refuted > 0 && self.silently_corrupted.contains(node) {
                        hidden.push(blob.clone());
                    }
                }
            }
            owner.upkeep(&hidden).await?;
            rest.dedup_by_key(|blob| blob.id());
            open = rest;
            Ok(problem.map_or(Ok(()), Err))
        })
        .await
    }

    async fn challenge(&mut self) -> Result<(), CampaignError> {
        self.may_be_penalised = self.injected.keys().copied().collect();
        let honest = self.nodes(|node| self.may_be_penalised.contains(node)).await?;
        let committee = self.history.chain.committee().await?;
        let round = self.testnet.challenge().await?;
        let passed: BTreeSet<PeerId> =
            round.passed.iter().map(|seat| committee.peer_id(seat)).collect();
        match committee
            .peer_ids()
            .filter(|peer| !passed.contains(peer))
            .find_map(|peer| honest.get(&peer))
        {
            Some(node) => {
                Err(CampaignError::Violation(format!("node {node} is whole and did not pass")))
            }
            None => Ok(()),
        }
    }

    async fn next_epoch(&mut self) -> Result<(), CampaignError> {
        let honest = self.nodes(|node| self.may_be_penalised.contains(node)).await?;
        let pools = async || self.history.chain.pools(Address::ZERO).await;
        let before = pools().await?;
        self.testnet.next_epoch().await?;
        for (before, after) in before.into_iter().zip(pools().await?) {
            if after.misses > before.misses
                && let Some(node) = honest.get(&after.peer.peer_id())
            {
                return Err(CampaignError::Violation(format!(
                    "node {node} was punished for nothing"
                )));
            }
        }
        self.may_be_penalised.clear();
        Ok(())
    }

    async fn check_processes(&self) -> Result<(), CampaignError> {
        for (node, status) in self.testnet.status().await?.nodes.iter().enumerate() {
            let is_off = self.retired.contains(&node)
                || matches!(self.injected.get(&node), Some(Fault::Kill | Fault::Wipe));
            let path = status.folder.join("log");
            let log = fs::read(&path).map_err(|error| TestnetError::Io(path, error))?;
            if String::from_utf8_lossy(&log).contains("panicked at") {
                return Err(CampaignError::Violation(format!("node {node} has panicked")));
            } else if status.pid.is_none() && !is_off {
                return Err(ended(node));
            }
        }
        Ok(())
    }
}

fn ended(node: usize) -> CampaignError {
    CampaignError::Violation(format!("node {node} has ended by itself"))
}
