//! Whole rounds under seeded schedules: real gates, coins, samples and slivers, with every read of
//! the chain, gossip message, transaction and piece of evidence delayed at random.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use floe_challenge::{Duty, Gate, Participant, Sample};
use floe_codec::{Axis, BlobId, Check, EncodedBlob, Sliver, decode, encode};
use floe_proto::{Post, Round, Seat, Topic};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::SliceRandom as _};

use crate::{
    model::{Chain, TIMETABLE, committee},
    sampling::evidence,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Honest,
    /// Honest, and hears nothing of the round.
    Ignorant,
    Silent,
    /// Has its slivers, and gives them to the freeloader.
    Accomplice,
    Freeloader,
}

/// The rules that honest nodes keep. The product has no way to take one out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rules {
    Both,
    /// A node that has heard of no round serves everything.
    NoGate,
    /// A node serves any symbols of the slivers that it holds back.
    FreeSymbols,
}

struct Node {
    role: Role,
    participant: Participant,
    gate: Gate,
    /// How many seconds the node's clock is ahead.
    skew: i64,
    is_busy: bool,
    witnesses: BTreeSet<Seat>,
}

enum Event {
    Read(Seat, Box<Chain>),
    Hear(Seat, Seat),
    Post(Box<Post>),
    Open(Seat),
    /// The first member's evidence reaches the second.
    Show(Seat, Seat),
    Pass(Seat),
}

struct Simulation {
    rng: StdRng,
    rules: Rules,
    /// The longest delay, in seconds.
    delay: u64,
    chain: Chain,
    nodes: Vec<Node>,
    blobs: HashMap<BlobId, EncodedBlob>,
    events: Vec<(u64, Event)>,
    /// The freeloader's sample, once it can work that out.
    wanted: Option<Sample>,
    /// The seats whose slivers the freeloader has obtained.
    obtained: HashMap<(BlobId, Axis), BTreeSet<Seat>>,
}

impl Simulation {
    /// `faulty` are the roles of the two groups with `f` shards each. The rest are honest.
    fn new(seed: u64, rules: Rules, faulty: [Role; 2], delay: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (f, spare) = (rng.random_range(1..=4), rng.random_range(1..=3));
        let mut seats: Vec<(Role, usize)> = Vec::new();
        for (mut role, mut left) in [(faulty[0], f), (faulty[1], f), (Role::Honest, f + spare)] {
            while left > 0 {
                let weight = rng.random_range(1..=left.min(f));
                seats.push((role, weight));
                (role, left) =
                    (if role == Role::Freeloader { Role::Accomplice } else { role }, left - weight);
            }
        }
        seats.shuffle(&mut rng);
        let mut chain =
            Chain::new(committee(&Vec::from_iter(seats.iter().map(|seat| seat.1))), seed);
        let speaking = (0..).zip(&seats).filter(|(_, seat)| seat.0 != Role::Silent);
        chain.set_up(&Vec::from_iter(speaking.map(|(seat, _)| seat)));

        let margin = TIMETABLE.margin() as i64;
        let node = |(seat, (role, _)): (u8, &(Role, usize))| {
            let (mut gate, skew) = (Gate::default(), rng.random_range(-margin..=margin));
            gate.observe(chain.round);
            Node {
                role: *role,
                participant: chain.member(seat),
                gate,
                skew,
                is_busy: false,
                witnesses: BTreeSet::new(),
            }
        };
        let nodes: Vec<Node> = (0..).zip(&seats).map(node).collect();
        let blob = |_| {
            let data = (0..rng.random_range(1..2000)).map(|_| rng.random()).collect();
            encode(chain.committee.shards(), data).map(|blob| (blob.id(), blob)).unwrap()
        };
        let blobs = (0..3 * nodes.len()).map(blob).collect();
        chain.round.time = TIMETABLE.start - 5;
        Self {
            rng,
            rules,
            delay,
            chain,
            nodes,
            blobs,
            events: Vec::new(),
            wanted: None,
            obtained: HashMap::new(),
        }
    }

    fn node(&mut self, seat: Seat) -> &mut Node {
        &mut self.nodes[usize::from(seat.0)]
    }

    fn now(&self, seat: Seat) -> u64 {
        self.chain.round.time.saturating_add_signed(self.nodes[usize::from(seat.0)].skew)
    }

    fn later(&mut self, event: Event) {
        self.events.push((self.chain.round.time + self.rng.random_range(0..=self.delay), event));
    }

    fn draw(&self, participant: &Participant) -> Option<Sample> {
        let blobs =
            self.blobs.values().map(|blob| (blob.id(), blob.metadata().layout().blob_len()));
        Some(Sample::draw(participant.coin()?, self.chain.committee.clone(), blobs.collect(), 2))
    }

    fn read(&mut self, seat: Seat, chain: &Chain) {
        // A node whose clock is behind takes the newest block's time.
        let now = self.now(seat).max(chain.round.time);
        let lag = (self.chain.round.time - chain.round.time) as i64;
        let node = self.node(seat);
        node.skew = node.skew.max(-lag);
        node.gate.observe(chain.round);
        chain.show(&mut node.participant);
        let (duty, is_free) = (node.participant.duty(&chain.round, now), !node.is_busy);
        match duty.filter(|_| is_free) {
            Some(Duty::Open) => self.later(Event::Open(seat)),
            Some(Duty::Post(topic)) => {
                let post = self.node(seat).participant.post(&chain.round, topic);
                self.later(Event::Post(post.into()));
                self.chain
                    .seats()
                    .into_iter()
                    .for_each(|other| self.later(Event::Hear(other, seat)));
            }
            None => {}
        }
        self.node(seat).is_busy |= duty.is_some();
        if let Some(id) = chain.round.id
            && self.node(seat).gate.sample().is_none()
            && let Some(sample) = self.draw(&self.nodes[usize::from(seat.0)].participant)
        {
            self.node(seat).gate.set_sample(id, Arc::new(sample));
            self.chain
                .seats()
                .into_iter()
                .for_each(|witness| self.later(Event::Show(seat, witness)));
        }
    }

    /// The blob, if this member has it or can rebuild it.
    fn blob_of(&self, seat: Seat, id: BlobId) -> Option<EncodedBlob> {
        let (committee, blob) = (&self.chain.committee, &self.blobs[&id]);
        if self.nodes[usize::from(seat.0)].role != Role::Freeloader {
            return Some(blob.clone());
        }
        [Axis::Primary, Axis::Secondary].into_iter().find_map(|axis| {
            let shards =
                self.obtained.get(&(id, axis))?.iter().flat_map(|seat| committee.shards_of(*seat));
            let slivers: Vec<Sliver> = shards
                .map(|shard| blob.sliver(axis, committee.shards().pair_on(&id, *shard)))
                .collect();
            encode(committee.shards(), decode(&slivers, None, Check::Skip).ok()?).ok()
        })
    }

    fn show(&mut self, seat: Seat, witness: Seat) {
        let node = &self.nodes[usize::from(witness.0)];
        let signs = match (node.role, node.gate.sample()) {
            (Role::Accomplice | Role::Freeloader, _) => true,
            (_, None) => false,
            (_, Some((_, sample))) => sample.probes(seat).iter().all(|probe| {
                let shown = self.blob_of(seat, probe.id()).and_then(|blob| evidence(&blob, probe));
                shown.is_some_and(|shown| probe.check(&shown))
            }),
        };
        if !signs {
            let pause = 3.max(self.chain.round.time.saturating_sub(TIMETABLE.start) / 4);
            return self.events.push((self.chain.round.time + pause, Event::Show(seat, witness)));
        }
        // The freeloader sees every member's evidence.
        for probe in self.wanted.iter().flat_map(|sample| sample.probes(seat)) {
            if self.nodes[usize::from(seat.0)].role != Role::Freeloader {
                self.obtained.entry((probe.id(), Axis::Primary)).or_default().insert(seat);
            }
        }
        self.node(seat).witnesses.insert(witness);
        let witnesses = self.node(seat).witnesses.clone();
        if self.chain.committee.weight(witnesses) >= self.chain.committee.shards().quorum() {
            self.later(Event::Pass(seat));
        }
    }

    /// Works out the coin from all that has been sent, and then asks everyone for everything.
    fn attack(&mut self, freeloader: Seat) {
        if self.wanted.is_none() && self.chain.round.id.is_some() {
            let mut all = self.chain.clone();
            for (_, event) in &self.events {
                if let Event::Post(post) = event {
                    all.post(*post.clone());
                }
            }
            let mut seen = all.round.acknowledged;
            let is_own = |seat: &Seat| {
                matches!(self.nodes[usize::from(seat.0)].role, Role::Accomplice | Role::Freeloader)
            };
            let own: Vec<Seat> = all.seats().into_iter().filter(is_own).collect();
            own.iter().for_each(|seat| seen.add(*seat));
            if all.committee.weight(seen.iter()) >= all.committee.shards().quorum() {
                own.iter().for_each(|seat| {
                    all.post(all.member(seat.0).post(&all.round, Topic::Acknowledgement))
                });
                self.wanted = self.draw(&all.member(freeloader.0));
            }
        }
        for probe in self.wanted.iter().flat_map(|sample| sample.probes(freeloader)) {
            for (seat, node) in self.chain.seats().into_iter().zip(&self.nodes) {
                let now = self.chain.round.time.saturating_add_signed(node.skew);
                let allows = |axis| node.gate.allows(now, probe.id(), axis);
                let is_open = node.role == Role::Accomplice
                    || match self.rules {
                        Rules::Both => false,
                        Rules::NoGate => node.role == Role::Ignorant,
                        Rules::FreeSymbols => allows(Axis::Secondary),
                    };
                for axis in [Axis::Primary, Axis::Secondary] {
                    let got = self.obtained.entry((probe.id(), axis)).or_default();
                    // The freeloader must fail even if it has kept its secondary slivers.
                    got.extend((axis == Axis::Secondary).then_some(freeloader));
                    got.extend((seat != freeloader && (is_open || allows(axis))).then_some(seat));
                }
            }
        }
    }

    fn happen(&mut self, event: Event) {
        match event {
            Event::Read(seat, chain) => self.read(seat, &chain),
            Event::Hear(seat, author) => {
                let (committee, now, node) =
                    (self.chain.committee.clone(), self.now(seat), self.node(seat));
                if node.role != Role::Ignorant {
                    node.gate.record_acknowledgement(&committee, author, now);
                }
            }
            Event::Post(post) => {
                self.node(post.seat).is_busy = false;
                self.chain.post(*post);
            }
            Event::Open(seat) => {
                self.node(seat).is_busy = false;
                self.chain.open();
            }
            Event::Show(seat, witness) => self.show(seat, witness),
            Event::Pass(seat) if self.chain.round.acknowledged.has(seat) => self.chain.pass(seat),
            Event::Pass(seat) => self.events.push((self.chain.round.time + 1, Event::Pass(seat))),
        }
    }

    /// Runs the round to its end, and returns the roles of those who have not passed.
    fn run(mut self) -> Vec<Role> {
        let freeloader = self
            .nodes
            .iter()
            .position(|node| node.role == Role::Freeloader)
            .map(|seat| Seat(seat as u8));
        while !self.chain.round.is_over() {
            for seat in self.chain.seats() {
                let is_listening = !matches!(self.node(seat).role, Role::Ignorant | Role::Silent);
                let is_reading = self
                    .events
                    .iter()
                    .any(|(_, event)| matches!(event, Event::Read(other, _) if *other == seat));
                if is_listening && !is_reading {
                    self.later(Event::Read(seat, Box::new(self.chain.clone())));
                }
                let is_early = self.chain.round.time < TIMETABLE.start + 10 * self.delay;
                if is_early
                    && self.rules == Rules::Both
                    && self.rng.random_range(0..30 * self.delay) == 0
                {
                    let (participant, round, node) =
                        (self.chain.member(seat.0), self.chain.round, self.node(seat));
                    // A restarted node may read from a server that is behind.
                    let behind = Round { id: None, time: TIMETABLE.start - 1, ..round };
                    (node.participant, node.gate) =
                        (participant, Gate::new(TIMETABLE, node.gate.begun()));
                    node.gate.observe(behind);
                }
            }
            self.events.shuffle(&mut self.rng);
            while let Some(due) =
                self.events.iter().position(|(at, _)| *at <= self.chain.round.time)
            {
                let (_, event) = self.events.swap_remove(due);
                let is_news = !matches!(event, Event::Show(..));
                self.happen(event);
                freeloader
                    .into_iter()
                    .filter(|_| is_news)
                    .for_each(|freeloader| self.attack(freeloader));
            }
            self.chain.round.time += 1;
        }
        // A run in which the freeloader never learnt what to fetch would show nothing.
        assert_eq!(self.wanted.is_some(), freeloader.is_some());
        let failed =
            self.chain.seats().into_iter().filter(|seat| !self.chain.round.passed.has(*seat));
        failed.map(|seat| self.nodes[usize::from(seat.0)].role).collect()
    }
}

fn is_caught(seed: u64, rules: Rules, others: Role) -> bool {
    let delay = [1, 5, 40][seed as usize % 3];
    Simulation::new(seed, rules, [Role::Freeloader, others], delay)
        .run()
        .contains(&Role::Freeloader)
}

#[test]
fn no_schedule_lets_a_freeloader_pass() {
    for seed in 0..30 {
        assert!(is_caught(seed, Rules::Both, Role::Ignorant), "seed {seed}");
        assert!(is_caught(seed, Rules::Both, Role::Honest), "seed {seed}");
    }
}

#[test]
fn with_either_rule_taken_out_a_freeloader_with_an_accomplice_passes() {
    let can_cheat = |seed: &u64| {
        let Simulation { nodes, chain, .. } =
            Simulation::new(*seed, Rules::Both, [Role::Freeloader, Role::Ignorant], 1);
        let helpers = chain
            .seats()
            .into_iter()
            .zip(nodes)
            .filter(|(_, node)| matches!(node.role, Role::Accomplice | Role::Ignorant));
        chain.committee.weight(helpers.map(|(seat, _)| seat))
            >= chain.committee.shards().threshold(Axis::Primary)
    };
    for seed in (0..).filter(can_cheat).take(6) {
        assert!(!is_caught(seed, Rules::NoGate, Role::Ignorant), "seed {seed}");
        assert!(!is_caught(seed, Rules::FreeSymbols, Role::Ignorant), "seed {seed}");
    }
}

#[test]
fn every_honest_node_passes_with_f_shards_silent_or_cheating() {
    for seed in 0..30 {
        let faulty = [Role::Silent, Role::Freeloader][seed as usize % 2];
        let failed =
            Simulation::new(seed, Rules::Both, [faulty, Role::Honest], 1 + seed % 10).run();
        assert!(
            !failed.is_empty() && failed.iter().all(|role| *role == faulty),
            "seed {seed}: {failed:?}"
        );
    }
}
