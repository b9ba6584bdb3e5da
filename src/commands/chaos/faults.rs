//! Taking a campaign's steps on real processes, and checking the nodes after each.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use floe_light::NodeAudit;
use floe_proto::{Address, PeerId};
use floe_testnet::{Corruption, Part, Testnet};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;

use super::{
    ledger::Ledger,
    load::newcomer,
    persist,
    schedule::{Fault, Step},
};
use crate::failure::Failure;

pub(super) struct Faults<'a> {
    testnet: &'a Testnet,
    ledger: &'a Ledger,
    harmed: BTreeMap<usize, Fault>,
    retired: BTreeSet<usize>,
    /// Those with damage that only an owner can find, at any time since.
    tainted: BTreeSet<usize>,
    /// Those that were harmed during this epoch's challenge, and so may be punished.
    liable: BTreeSet<usize>,
}

impl<'a> Faults<'a> {
    pub(super) fn new(testnet: &'a Testnet, ledger: &'a Ledger) -> Self {
        let (harmed, retired, tainted, liable) = Default::default();
        Self { testnet, ledger, harmed, retired, tainted, liable }
    }

    pub(super) async fn take(&mut self, step: Step) -> Result<(), Failure> {
        let testnet = self.testnet;
        match step {
            Step::Wait(time) => sleep(time).await,
            Step::Harm(node, fault) => self.harm(node, fault).await?,
            Step::Mend(node) => self.mend(node).await?,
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
        self.ledger.certified().await?;
        self.ledger.check_payments().await
    }

    async fn signal(&self, node: usize, signal: Signal) -> Result<(), Failure> {
        let pid = self.testnet.status().await?.nodes[node].pid;
        let pid = pid.and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
        kill_process(pid.ok_or_else(|| ended(node))?, signal).map_err(Failure::failed)
    }

    async fn harm(&mut self, node: usize, fault: Fault) -> Result<(), Failure> {
        let (testnet, part) = (self.testnet, [Part::Node(node)]);
        self.harmed.insert(node, fault);
        match fault {
            Fault::Kill => testnet.stop(&part).await?,
            Fault::Freeze => self.signal(node, Signal::STOP).await?,
            Fault::Wipe => testnet.wipe(&[node]).await?,
            Fault::Corrupt { is_hidden } => {
                let mut how = Corruption::default();
                how.is_hidden = is_hidden;
                self.tainted.extend(is_hidden.then_some(node));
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

    async fn mend(&mut self, node: usize) -> Result<(), Failure> {
        match self.harmed.remove(&node) {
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
    ) -> Result<BTreeMap<PeerId, usize>, Failure> {
        let nodes = self.testnet.status().await?.nodes.into_iter().map(|node| node.address.peer);
        Ok(nodes.zip(0..).filter(|(_, node)| !but(node)).collect())
    }

    /// Nodes heal by themselves. The owner sends only what hidden damage has taken.
    async fn confirm(&self) -> Result<(), Failure> {
        let honest = self.nodes(|node| self.harmed.contains_key(node)).await?;
        let owner = newcomer(self.testnet)?;
        let mut open = self.ledger.certified().await?;
        persist(async || {
            let (mut complaint, mut rest, mut hidden) = (None, Vec::new(), Vec::new());
            for (blob, audit) in open.iter().zip(owner.audit(&open).await?) {
                let lacking = |found: &&NodeAudit| found.missing + found.unreachable > 0;
                for found in audit.nodes.iter().filter(lacking) {
                    let Some(node) = honest.get(&found.peer) else { continue };
                    complaint = Some(format!("node {node} does not get blob {} back", blob.id()));
                    rest.push(blob.clone());
                    if found.refuted > 0 && self.tainted.contains(node) {
                        hidden.push(blob.clone());
                    }
                }
            }
            owner.upkeep(&hidden).await?;
            rest.dedup_by_key(|blob| blob.id());
            open = rest;
            Ok(complaint.map_or(Ok(()), Err))
        })
        .await
    }

    async fn challenge(&mut self) -> Result<(), Failure> {
        self.liable = self.harmed.keys().copied().collect();
        let honest = self.nodes(|node| self.liable.contains(node)).await?;
        let committee = self.ledger.chain.committee().await?;
        let round = self.testnet.challenge().await?;
        let passed: BTreeSet<PeerId> =
            round.passed.iter().map(|seat| committee.peer_id(seat)).collect();
        match committee
            .peer_ids()
            .filter(|peer| !passed.contains(peer))
            .find_map(|peer| honest.get(&peer))
        {
            Some(node) => {
                Err(Failure::failed(format_args!("node {node} is whole and did not pass")))
            }
            None => Ok(()),
        }
    }

    async fn next_epoch(&mut self) -> Result<(), Failure> {
        let honest = self.nodes(|node| self.liable.contains(node)).await?;
        let pools = async || self.ledger.chain.pools(Address::ZERO).await;
        let before = pools().await?;
        self.testnet.next_epoch().await?;
        for (before, after) in before.into_iter().zip(pools().await?) {
            if after.misses > before.misses
                && let Some(node) = honest.get(&after.peer.peer_id())
            {
                return Err(Failure::failed(format_args!("node {node} was punished for nothing")));
            }
        }
        self.liable.clear();
        Ok(())
    }

    async fn check_processes(&self) -> Result<(), Failure> {
        for (node, status) in self.testnet.status().await?.nodes.iter().enumerate() {
            let is_off = self.retired.contains(&node)
                || matches!(self.harmed.get(&node), Some(Fault::Kill | Fault::Wipe));
            let log = fs::read(status.folder.join("log")).map_err(Failure::failed)?;
            if String::from_utf8_lossy(&log).contains("panicked at") {
                return Err(Failure::failed(format_args!("node {node} has panicked")));
            } else if status.pid.is_none() && !is_off {
                return Err(ended(node));
            }
        }
        Ok(())
    }
}

fn ended(node: usize) -> Failure {
    Failure::failed(format_args!("node {node} has ended by itself"))
}
