//! The steps of a campaign. They follow from the seed alone, and keep within the fault bound.

use std::{collections::BTreeSet, fmt, time::Duration};

use crate::Misbehaviour;
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};

pub(super) const FIRST_NODES: usize = 7;
const MOST_NODES: usize = 9;
const MOST_FAULTY: usize = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    Kill,
    Freeze,
    Wipe,
    Corrupt { is_hidden: bool },
    Misbehave(Misbehaviour),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Wait(Duration),
    Inject(usize, Fault),
    /// The node runs honestly again. It counts as faulty until the next `Confirm`.
    Restore(usize),
    /// Waits until every member without a fault has proven every certified blob.
    Confirm,
    ChainOutage(Duration),
    Join(usize),
    Leave(usize),
    /// Stops a node that has left and handed over.
    Retire(usize),
    NextEpoch,
    Challenge,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Wait(time) => write!(f, "wait {time:?}"),
            Self::Inject(node, Fault::Kill) => write!(f, "kill node {node}"),
            Self::Inject(node, Fault::Freeze) => write!(f, "freeze node {node}"),
            Self::Inject(node, Fault::Wipe) => write!(f, "wipe node {node}"),
            Self::Inject(node, Fault::Corrupt { is_hidden: false }) => {
                write!(f, "corrupt node {node}")
            }
            Self::Inject(node, Fault::Corrupt { .. }) => write!(f, "corrupt node {node}, hidden"),
            Self::Inject(node, Fault::Misbehave(kind)) => write!(f, "start node {node} as {kind}"),
            Self::Restore(node) => write!(f, "mend node {node}"),
            Self::Confirm => f.write_str("wait until the honest nodes are whole"),
            Self::ChainOutage(time) => write!(f, "kill the chain for {time:?}"),
            Self::Join(node) => write!(f, "add node {node}"),
            Self::Leave(node) => write!(f, "remove node {node}"),
            Self::Retire(node) => write!(f, "stop node {node} for good"),
            Self::NextEpoch => f.write_str("change the epoch"),
            Self::Challenge => f.write_str("hold a challenge"),
        }
    }
}

const FAULTS: [Fault; 13] = [
    Fault::Kill,
    Fault::Kill,
    Fault::Freeze,
    Fault::Freeze,
    Fault::Wipe,
    Fault::Wipe,
    Fault::Corrupt { is_hidden: false },
    Fault::Corrupt { is_hidden: true },
    Fault::Misbehave(Misbehaviour::Silent),
    Fault::Misbehave(Misbehaviour::Liar),
    Fault::Misbehave(Misbehaviour::Withholder),
    Fault::Misbehave(Misbehaviour::Freeloader),
    Fault::Misbehave(Misbehaviour::Idler),
];

pub(super) struct Schedule {
    rng: StdRng,
    made: usize,
    seated: BTreeSet<usize>,
    /// The members of the next epoch.
    elected: BTreeSet<usize>,
    /// The nodes that have a fault now.
    injected: BTreeSet<usize>,
    healing: BTreeSet<usize>,
    /// Those that may have missed the last challenge. A second miss would change the stakes.
    warned: BTreeSet<usize>,
}

impl Schedule {
    pub(super) fn new(seed: u64) -> Self {
        let (all, none) = (BTreeSet::from_iter(0..FIRST_NODES), BTreeSet::new);
        Self {
            rng: StdRng::seed_from_u64(seed),
            made: FIRST_NODES,
            seated: all.clone(),
            elected: all,
            injected: none(),
            healing: none(),
            warned: none(),
        }
    }

    /// A pause, and then one event with what has to go with it.
    pub(super) fn next_steps(&mut self) -> Vec<Step> {
        let pause = Step::Wait(Duration::from_millis(self.rng.random_range(0..2000)));
        loop {
            if let Some(steps) = self.draw() {
                return [vec![pause], steps].concat();
            }
        }
    }

    /// The steps that remove every fault, and wait until all nodes have healed.
    pub(super) fn ending(self) -> Vec<Step> {
        self.injected.into_iter().map(Step::Restore).chain([Step::Confirm]).collect()
    }

    fn pick(&mut self, nodes: BTreeSet<usize>) -> Option<usize> {
        Vec::from_iter(nodes).choose(&mut self.rng).copied()
    }

    /// Gives nothing if what it has drawn is not allowed now.
    fn draw(&mut self) -> Option<Vec<Step>> {
        let faulty = &self.injected | &self.healing;
        Some(match self.rng.random_range(0..20) {
            0..7 => {
                let open = if faulty.len() < MOST_FAULTY { &self.seated } else { &faulty };
                let node = self.pick(open - &self.injected)?;
                self.healing.remove(&node);
                self.injected.insert(node);
                vec![Step::Inject(node, *FAULTS.choose(&mut self.rng)?)]
            }
            7..11 => {
                let node = self.pick(self.injected.clone())?;
                vec![self.restore(node)]
            }
            11..14 if !self.healing.is_empty() => vec![self.confirm()],
            14 => vec![Step::ChainOutage(Duration::from_millis(self.rng.random_range(0..8000)))],
            15 if self.elected.len() < MOST_NODES => {
                self.elected.insert(self.made);
                self.made += 1;
                vec![Step::Join(self.made - 1)]
            }
            16 if self.elected.len() > FIRST_NODES => {
                let node = self.pick(&self.seated & &self.elected)?;
                self.elected.remove(&node);
                vec![Step::Leave(node)]
            }
            17..19 => self.next_epoch(),
            19 => {
                let twice = &self.injected & &self.warned;
                let mut steps: Vec<Step> =
                    twice.into_iter().map(|node| self.restore(node)).collect();
                steps.extend([self.confirm(), Step::Challenge]);
                self.warned = self.injected.clone();
                [steps, self.next_epoch()].concat()
            }
            _ => return None,
        })
    }

    fn restore(&mut self, node: usize) -> Step {
        self.injected.remove(&node);
        self.healing.insert(node);
        Step::Restore(node)
    }

    fn confirm(&mut self) -> Step {
        self.healing.clear();
        Step::Confirm
    }

    fn next_epoch(&mut self) -> Vec<Step> {
        let gone = &self.seated - &self.elected;
        self.seated = self.elected.clone();
        (self.injected, self.healing) = (&self.injected - &gone, &self.healing - &gone);
        [Step::NextEpoch].into_iter().chain(gone.into_iter().map(Step::Retire)).collect()
    }
}
