//! One round that members hold among themselves, under a seeded schedule: real gates, coins, rankings, commitments
//! and slivers, with clocks that differ and every message delayed at random.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use bytes::Bytes;
use floe_challenge::{
    CoinKey, CoinProof, CoinScheme, Combiner, Commitments, Gate, Manifest, Population, Probe,
    Ranking, Stage, Standing, collectors,
};
use floe_codec::{Axis, BlobId, EncodedBlob, encode};
use floe_proto::{Committee, Rounds, Schedule, Seat, Seats, Timetable};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::SliceRandom as _};

use crate::{
    model::{Chain, committee},
    sampling::evidence,
};

pub(crate) const SCHEDULE: Schedule =
    Schedule { timetable: Timetable { start: 1_000_000, period: 86_400, window: 600 }, rounds: 6 };
const SAMPLE: u32 = 64;
/// The simulation counts in milliseconds.
const TICK: u64 = 250;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Honest,
    /// Honest, with a clock that is as far behind the others' as is allowed.
    Late,
    Silent,
    /// Sends wrong shares, claims to have every commitment, and signs nothing.
    Liar,
    /// Has its slivers, gives them to the cheater, lies like a liar, and signs only for the cheater.
    Accomplice,
    /// Keeps only its slivers of this kind.
    Keeps(Axis),
    /// Drops the blobs that end with this epoch.
    ShortTerm,
}

/// A rule that honest nodes keep. The product has no way to take one out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    /// No primary slivers are served shortly before the start.
    Gate,
    SymbolsGoWithTheirSliver,
    /// No commitment is recorded once a gate may have opened.
    Deadline,
    /// Blobs are served again only when a quorum has the commitment.
    QuorumReleases,
    RestartedNodesAreNoWitnesses,
    SecondarySliversAreProbed,
    OneEpochBlobsAreSampled,
}

/// What the cheater does to get the blobs served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tactic {
    Wait,
    /// It gives a false commitment to one honest member, and keeps the others for the true one.
    DeceiveOne,
    /// It gives a false one to all, and those then restart.
    DeceiveAll,
}

pub(crate) struct Member {
    pub(crate) role: Role,
    key: CoinKey,
    /// How far its clock is ahead.
    skew: u64,
    /// How its index has the blobs that are not old, and those that it does not store.
    pub(crate) sees_new_blobs_as: Standing,
    pub(crate) lacks: BTreeSet<[u8; 32]>,
    /// The times from the round's start between which its process does not run.
    pub(crate) outage: Option<(u64, u64)>,
}

/// A manifest, and the evidence for each of its entries.
type Evidence = (Manifest, Vec<Bytes>);

/// What a process has in its memory.
#[derive(Default)]
struct Process {
    gate: Gate,
    commitments: Option<Commitments>,
    has_sent_shares: bool,
    shares: BTreeMap<Seat, Bytes>,
    ranking: Option<Ranking>,
    manifest: Option<Evidence>,
}

#[derive(Clone)]
enum Message {
    Shares(Bytes),
    Coin,
    Commitment([u8; 32]),
    Recorded(Seats),
}

pub(crate) struct Network {
    pub(crate) rng: StdRng,
    pub(crate) committee: Arc<Committee>,
    pub(crate) members: Vec<Member>,
    /// Those whose ID is odd end with this epoch.
    pub(crate) blobs: HashMap<BlobId, EncodedBlob>,
    pub(crate) without: Option<Rule>,
    pub(crate) tactic: Tactic,
    /// The longest delay of a message.
    pub(crate) delay: u64,
}

fn is_new(id: BlobId) -> bool {
    id.0[0] % 2 == 1
}

impl Network {
    /// `faulty` are the roles of two groups with `f` shards each. Only the first member of a group cheats, and the
    /// others are its accomplices.
    pub(crate) fn new(seed: u64, faulty: [Role; 2]) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (f, mut seats) = (rng.random_range(2..=3), Vec::new());
        for (mut role, mut left) in [(faulty[0], f), (faulty[1], f), (Role::Honest, f + 1)] {
            while left > 0 {
                let cheats = matches!(role, Role::Keeps(_) | Role::ShortTerm);
                let weight = if cheats { 1 } else { rng.random_range(1..=left.min(2)) };
                seats.push((role, weight));
                (role, left) = (if cheats { Role::Accomplice } else { role }, left - weight);
            }
        }
        seats.shuffle(&mut rng);
        let mut chain =
            Chain::new(committee(&Vec::from_iter(seats.iter().map(|seat| seat.1))), seed);
        chain.set_up(&Vec::from_iter(0..seats.len() as u8));
        let most = 1000 * SCHEDULE.skew();
        let member = |(seat, (role, _)): (u8, &(Role, usize))| Member {
            role: *role,
            key: chain.member(seat).coin_key().unwrap(),
            skew: match role {
                Role::Late => 0,
                _ if faulty.contains(&Role::Late) => most,
                _ => rng.random_range(0..=most),
            },
            sees_new_blobs_as: Standing::Due,
            lacks: BTreeSet::new(),
            outage: None,
        };
        let members = (0..).zip(&seats).map(member).collect();
        let blob = |_| {
            let data = (0..rng.random_range(1..200)).map(|_| rng.random()).collect();
            encode(chain.committee.shards(), data).map(|blob| (blob.id(), blob)).unwrap()
        };
        let blobs = (0..40).map(blob).collect();
        Self {
            rng,
            committee: chain.committee,
            members,
            blobs,
            without: None,
            tactic: Tactic::Wait,
            delay: 500,
        }
    }

    pub(crate) fn seats_where(&self, is_chosen: impl Fn(Role) -> bool) -> Vec<Seat> {
        self.committee
            .seats()
            .filter(|seat| is_chosen(self.members[usize::from(seat.0)].role))
            .collect()
    }

    pub(crate) fn honest(&self) -> Vec<Seat> {
        self.seats_where(|role| matches!(role, Role::Honest | Role::Late))
    }

    pub(crate) fn cheater(&self) -> Option<Seat> {
        self.seats_where(|role| matches!(role, Role::Keeps(_) | Role::ShortTerm)).pop()
    }

    /// Holds a round, and returns the seats that get a certificate.
    pub(crate) fn hold(&mut self, number: u8) -> Seats {
        let scheme = self.members[0].key.scheme(&self.committee, Schedule::round_id(number));
        let (start, processes) =
            (SCHEDULE.start(number), self.members.iter().map(|_| None).collect());
        let (mail, fetched, proof, begun) = Default::default();
        let time = 1000 * (start - 10);
        Round {
            network: self,
            number,
            start,
            scheme,
            time,
            processes,
            begun,
            mail,
            proof,
            fetched,
            attack: None,
        }
        .run()
    }
}

struct Round<'a> {
    network: &'a mut Network,
    number: u8,
    start: u64,
    scheme: CoinScheme,
    time: u64,
    /// Those of the honest members that run.
    processes: Vec<Option<Process>>,
    /// The members that have saved that they take part.
    begun: Seats,
    /// Each message with its arrival, its sender and its receiver.
    mail: Vec<(u64, Seat, Seat, Message)>,
    proof: Option<CoinProof>,
    /// The seats whose slivers the cheater has obtained.
    fetched: HashMap<(BlobId, Axis), BTreeSet<Seat>>,
    /// What the cheater has to show, once it knows the coin, and what it has committed to in truth.
    attack: Option<(Vec<Probe>, Option<Evidence>)>,
}

impl Round<'_> {
    fn keeps(&self, rule: Rule) -> bool {
        self.network.without != Some(rule)
    }

    fn member(&self, seat: Seat) -> &Member {
        &self.network.members[usize::from(seat.0)]
    }

    fn now(&self, seat: Seat) -> u64 {
        (self.time + self.member(seat).skew) / 1000
    }

    fn send(&mut self, from: Seat, to: Seat, after: u64, message: Message) {
        let delay =
            if from == to { 0 } else { self.network.rng.random_range(0..=self.network.delay) };
        self.mail.push((self.time + after + delay, from, to, message));
    }

    fn broadcast(&mut self, from: Seat, message: Message) {
        self.network.committee.seats().for_each(|to| self.send(from, to, 0, message.clone()));
    }

    fn rank(&self, seat: Seat, proof: CoinProof) -> Ranking {
        let (network, own) = (&self.network, self.member(seat));
        let new = if self.keeps(Rule::OneEpochBlobsAreSampled) {
            own.sees_new_blobs_as
        } else {
            Standing::Recent
        };
        let listed = |blob: &EncodedBlob| {
            (
                blob.id(),
                blob.metadata().layout().blob_len(),
                if is_new(blob.id()) { new } else { Standing::Due },
            )
        };
        let population =
            Population::new(network.committee.clone(), SAMPLE, network.blobs.values().map(listed));
        Ranking::draw(proof.coin(), &population)
    }

    fn manifest_of(&self, proof: CoinProof, probes: &[Probe]) -> Evidence {
        let shown = Vec::from_iter(
            probes.iter().map(|probe| evidence(&self.network.blobs[&probe.id()], probe).unwrap()),
        );
        (Manifest::new(proof.coin(), probes.iter().map(Probe::id).zip(&shown)), shown)
    }

    /// Starts or stops a member's process, and does what its clock says is due.
    fn tick(&mut self, seat: Seat) {
        let (at, now, start, committee) =
            (usize::from(seat.0), self.now(seat), self.start, self.network.committee.clone());
        let since = self.time.checked_sub(1000 * start);
        if self
            .member(seat)
            .outage
            .zip(since)
            .is_some_and(|((from, to), since)| (from..to).contains(&since))
        {
            self.processes[at] = None;
            return;
        }
        let mut process = self.processes[at].take().unwrap_or_else(|| {
            let mut gate = Gate::on_schedule(SCHEDULE, self.begun.has(seat).then_some(start));
            // Its server may be stuck on any block since the key was dealt.
            let (time, held_from) = (SCHEDULE.start(0) - 5_000, Some(SCHEDULE.start(0)));
            let (key_epoch, key_seating) = (committee.epoch(), [0; 32]);
            gate.observe_rounds(Rounds {
                schedule: SCHEDULE,
                time,
                key_epoch,
                key_seating,
                key_fixed_at: None,
                held_from,
                list: None,
            });
            Process { gate, ..Default::default() }
        });
        if process.commitments.is_none() && now >= SCHEDULE.gate(start).start {
            let is_witness =
                !process.gate.enter(start) || !self.keeps(Rule::RestartedNodesAreNoWitnesses);
            let deadline =
                if self.keeps(Rule::Deadline) { SCHEDULE.commit_deadline(start) } else { u64::MAX };
            process.commitments =
                Some(Commitments::new(committee.clone(), seat, is_witness.then_some(deadline)));
            self.begun.add(seat);
        }
        if now >= start
            && process.ranking.is_none()
            && !std::mem::replace(&mut process.has_sent_shares, true)
        {
            process.gate.pause(start);
            let shares = self.member(seat).key.shares(&self.scheme);
            for (delay, collector) in collectors(&committee, self.number, |_| true) {
                self.send(
                    seat,
                    collector,
                    delay.as_millis() as u64,
                    Message::Shares(shares.clone()),
                );
            }
        }
        self.processes[at] = Some(process);
    }

    fn learn_coin(&mut self, seat: Seat, process: &mut Process) {
        let Some(proof) = self.proof.filter(|_| process.ranking.is_none()) else { return };
        let ranking = self.rank(seat, proof);
        process.gate.withhold(
            self.start,
            ranking.challenged(),
            self.network.committee.seats().collect(),
        );
        let mut shown = ranking.shown(seat);
        shown.retain(|probe| !self.member(seat).lacks.contains(&probe.id().0));
        let manifest = self.manifest_of(proof, &shown);
        self.broadcast(seat, Message::Commitment(manifest.0.commitment()));
        (process.ranking, process.manifest) = (Some(ranking), Some(manifest));
    }

    fn deliver(&mut self, from: Seat, to: Seat, message: Message) {
        let at = usize::from(to.0);
        let Some(mut process) = self.processes[at].take_if(|process| process.commitments.is_some())
        else {
            // A sender tries again until the receiver runs.
            if self.network.honest().contains(&to) {
                self.mail.push((self.time + 500, from, to, message));
            }
            return;
        };
        match message {
            Message::Shares(shares) => {
                process.shares.entry(from).or_insert(shares);
                if process.ranking.is_none() {
                    let combined = Combiner::default().combine(
                        &self.scheme,
                        &self.network.committee,
                        &process.shares,
                    );
                    assert!(combined.zip(self.proof).is_none_or(|(one, other)| one == other));
                    if combined.is_some() {
                        self.proof = combined;
                        self.learn_coin(to, &mut process);
                    }
                }
                if process.ranking.is_some() {
                    process.shares.keys().for_each(|asker| self.send(to, *asker, 0, Message::Coin));
                }
            }
            Message::Coin => self.learn_coin(to, &mut process),
            Message::Commitment(hash) => {
                self.learn_coin(to, &mut process);
                let commitments = process.commitments.as_mut().unwrap();
                commitments.record(self.now(to), from, hash);
                self.broadcast(to, Message::Recorded(commitments.recorded()));
            }
            Message::Recorded(seats) => {
                process.commitments.as_mut().unwrap().handle_recorded(from, seats)
            }
        }
        let commitments = process.commitments.as_ref().unwrap();
        let released = if self.keeps(Rule::QuorumReleases) {
            commitments.released()
        } else {
            commitments.recorded()
        };
        process.gate.release(self.start, released);
        self.processes[at] = Some(process);
    }

    /// Works out the coin as soon as the shares that have been sent allow it.
    fn begin_attack(&mut self, cheater: Seat) {
        let has_sent = |seat: &Seat| {
            self.processes[usize::from(seat.0)].as_ref().is_some_and(|own| own.has_sent_shares)
        };
        let known = self
            .network
            .committee
            .seats()
            .filter(|seat| has_sent(seat) || !self.network.honest().contains(seat));
        let known = Vec::from_iter(known);
        if self.network.committee.weight(known.clone()) < self.network.committee.shards().quorum() {
            return;
        }
        let shares = known
            .into_iter()
            .map(|seat| (seat, self.member(seat).key.shares(&self.scheme)))
            .collect();
        self.proof = Combiner::default().combine(&self.scheme, &self.network.committee, &shares);
        let mut wanted = self.rank(cheater, self.proof.unwrap()).demanded(cheater);
        wanted.retain(|probe| {
            probe.axis() == Axis::Primary || self.keeps(Rule::SecondarySliversAreProbed)
        });
        self.attack = Some((wanted, None));
        let deceived = match self.network.tactic {
            Tactic::Wait => 0,
            Tactic::DeceiveOne => 1,
            Tactic::DeceiveAll => usize::MAX,
        };
        for witness in self.network.honest().into_iter().take(deceived) {
            self.send(cheater, witness, 0, Message::Commitment([0; 32]));
        }
    }

    /// Asks everyone for everything, and commits once it has enough.
    fn attack(&mut self, cheater: Seat) {
        let Some((wanted, None)) = self.attack.clone() else { return };
        let (committee, role) = (self.network.committee.clone(), self.member(cheater).role);
        for (probe, seat) in
            wanted.iter().flat_map(|probe| committee.seats().map(move |seat| (probe, seat)))
        {
            let (now, gate) = (
                self.now(seat),
                self.processes[usize::from(seat.0)].as_ref().map(|process| &process.gate),
            );
            let allows = |axis: Axis| gate.is_some_and(|gate| gate.allows(now, probe.id(), axis));
            let is_open = self.member(seat).role == Role::Accomplice
                || (!self.keeps(Rule::Gate)
                    && gate.is_some_and(|gate| gate.stage(now) == Stage::Gated))
                || (!self.keeps(Rule::SymbolsGoWithTheirSliver) && allows(Axis::Secondary));
            let served =
                [Axis::Primary, Axis::Secondary].map(|axis| (axis, is_open || allows(axis)));
            for (axis, is_served) in served {
                let is_kept = seat == cheater && role == Role::Keeps(axis);
                self.fetched
                    .entry((probe.id(), axis))
                    .or_default()
                    .extend((is_served || is_kept).then_some(seat));
            }
        }
        // Enough slivers of one kind give the blob, and no fewer give a sliver of the other kind.
        let can_answer = |probe: &Probe| {
            let has_enough = |axis: Axis| {
                committee.weight(self.fetched[&(probe.id(), axis)].clone())
                    >= committee.shards().threshold(axis)
            };
            role == Role::Keeps(probe.axis())
                || (role == Role::ShortTerm && !is_new(probe.id()))
                || [Axis::Primary, Axis::Secondary].into_iter().any(has_enough)
        };
        if wanted.iter().all(can_answer) {
            let manifest = self.manifest_of(self.proof.unwrap(), &wanted);
            if self.network.tactic == Tactic::DeceiveAll {
                self.processes.fill_with(|| None);
                self.mail.retain(|(_, from, ..)| *from != cheater);
            }
            self.broadcast(cheater, Message::Commitment(manifest.0.commitment()));
            self.attack = Some((wanted, Some(manifest)));
        }
    }

    fn signs(&self, witness: Seat, seat: Seat, (manifest, shown): &Evidence) -> bool {
        let Some(Process { commitments: Some(commitments), ranking: Some(ranking), .. }) =
            &self.processes[usize::from(witness.0)]
        else {
            return Some(seat) == self.network.cheater()
                && !self.network.honest().contains(&witness);
        };
        let is_shown = |probe: &Probe| {
            let place = manifest.ids().position(|id| id == probe.id());
            (probe.axis() == Axis::Secondary && !self.keeps(Rule::SecondarySliversAreProbed))
                || place.is_some_and(|at| {
                    manifest.matches(at, ranking.coin(), &shown[at]) && probe.check(&shown[at])
                })
        };
        witness == seat
            || (commitments.is_opened_by(seat, manifest)
                && ranking.demanded(seat).iter().all(is_shown))
    }

    fn run(mut self) -> Seats {
        let (committee, honest, cheater) =
            (self.network.committee.clone(), self.network.honest(), self.network.cheater());
        for liar in self
            .network
            .seats_where(|role| !matches!(role, Role::Honest | Role::Late | Role::Silent))
        {
            let other = self.member(liar).key.scheme(&committee, [9; 32]);
            self.broadcast(liar, Message::Shares(self.member(liar).key.shares(&other)));
            self.broadcast(liar, Message::Recorded(committee.seats().collect()));
        }
        while self.time < 1000 * (self.start + 45) {
            honest.iter().for_each(|seat| self.tick(*seat));
            self.mail.shuffle(&mut self.network.rng);
            loop {
                if let Some(cheater) = cheater {
                    if self.attack.is_none() {
                        self.begin_attack(cheater);
                    }
                    self.attack(cheater);
                }
                let Some(due) = self.mail.iter().position(|(arrival, ..)| *arrival <= self.time)
                else {
                    break;
                };
                let (_, from, to, message) = self.mail.swap_remove(due);
                self.deliver(from, to, message);
            }
            self.time += TICK;
        }
        // A run in which the cheater never had all that it needs, if too late, would show nothing.
        assert_eq!(matches!(self.attack, Some((_, Some(_)))), cheater.is_some());
        let has_passed = |seat: &Seat| {
            let manifest = match &self.processes[usize::from(seat.0)] {
                Some(process) => process.manifest.as_ref(),
                None => self
                    .attack
                    .as_ref()
                    .filter(|_| Some(*seat) == cheater)
                    .and_then(|attack| attack.1.as_ref()),
            };
            let signers = |manifest| {
                committee
                    .seats()
                    .filter(|witness| self.signs(*witness, *seat, manifest))
                    .collect::<Vec<Seat>>()
            };
            manifest.is_some_and(|manifest| {
                committee.weight(signers(manifest)) >= committee.shards().quorum()
            })
        };
        committee.seats().filter(has_passed).collect()
    }
}
