//! A committee with its keys, and the rules of the contract.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use floe_challenge::{Duty, Participant};
use floe_proto::{
    Address, Committee, DkgMessage, Domain, Epoch, Member, PeerKey, Post, Round, Seat, Seats,
    SecretKey, Timetable, Topic, U256,
};

pub(crate) const TIMETABLE: Timetable = Timetable { start: 100_000, period: 10_000, window: 600 };
pub(crate) const GRACE: u64 = 120;

pub(crate) fn key(seat: Seat) -> SecretKey {
    SecretKey::from_seed(&[seat.0; 32])
}

/// A committee whose seats own these numbers of shards.
pub(crate) fn committee(weights: &[usize]) -> Arc<Committee> {
    let member = |seat: u8| Member {
        peer: PeerKey([seat; 32]),
        key: key(Seat(seat)).public(),
        stake: U256::ZERO,
    };
    let owners = (0..).zip(weights).flat_map(|(seat, weight)| vec![seat; *weight]).collect();
    let domain = Domain { chain_id: 1, contract: Address::ZERO };
    Arc::new(
        Committee::new(domain, Epoch(2), (0..weights.len() as u8).map(member).collect(), owners)
            .unwrap(),
    )
}

#[derive(Clone)]
pub(crate) struct Chain {
    pub(crate) committee: Arc<Committee>,
    seating: [u8; 32],
    pub(crate) round: Round,
    notices: Vec<DkgMessage>,
    payloads: HashMap<[u8; 32], Bytes>,
}

impl Chain {
    /// A chain at the time when the last wave of dealers is due.
    pub(crate) fn new(committee: Arc<Committee>, seed: u64) -> Self {
        let round = Round {
            epoch: committee.epoch(),
            time: TIMETABLE.dealing_time(2),
            timetable: TIMETABLE,
            end: TIMETABLE.start + TIMETABLE.window,
            id: None,
            board: [0; 32],
            dealers: Seats::default(),
            acknowledged: Seats::default(),
            passed: Seats::default(),
            counts: false,
        };
        Self {
            committee,
            seating: DkgMessage::hash_of(&seed.to_be_bytes()),
            round,
            notices: Vec::new(),
            payloads: HashMap::new(),
        }
    }

    pub(crate) fn seats(&self) -> Vec<Seat> {
        self.committee.seats().collect()
    }

    /// A member that has nothing but its key and this chain.
    pub(crate) fn member(&self, seat: u8) -> Participant {
        let mut member =
            Participant::new(self.committee.clone(), self.seating, key(Seat(seat))).unwrap();
        self.show(&mut member);
        member
    }

    pub(crate) fn show(&self, member: &mut Participant) {
        member.read(&self.round, &self.notices, &self.payloads);
    }

    pub(crate) fn post(&mut self, Post { topic, seat, payload, .. }: Post) {
        let (round, faulty) = (&mut self.round, self.committee.shards().faulty());
        let is_repeat =
            self.notices.iter().any(|notice| (notice.topic, notice.seat) == (topic, seat));
        if is_repeat
            || round.time >= round.end
            || round.id.is_some() != (topic == Topic::Acknowledgement)
        {
            return;
        }
        match topic {
            Topic::Dealing if self.committee.weight(round.dealers.iter()) > faulty => return,
            Topic::Dealing => round.dealers.add(seat),
            Topic::Complaint(_) => {}
            Topic::Acknowledgement => round.acknowledged.add(seat),
        }
        let hash = DkgMessage::hash_of(&payload);
        self.notices.push(DkgMessage { topic, seat, hash, block: 0 });
        self.payloads.insert(hash, payload);
    }

    pub(crate) fn open(&mut self) {
        let round = &mut self.round;
        let is_dealt =
            self.committee.weight(round.dealers.iter()) > self.committee.shards().faulty();
        if is_dealt && (TIMETABLE.start..round.end).contains(&round.time) {
            round.id = Some(self.seating);
        }
    }

    pub(crate) fn pass(&mut self, seat: Seat) {
        let (round, shards) = (&mut self.round, self.committee.shards());
        if round.acknowledged.has(seat) && round.time < round.end {
            round.passed.add(seat);
            let passed = self.committee.weight(round.passed.iter());
            let end = round.time + if passed == shards.get() { 0 } else { GRACE };
            if passed >= shards.quorum() && end <= round.end {
                (round.end, round.counts) = (end, true);
            }
        }
    }

    /// Has these members do all that is due before the start, in turn.
    pub(crate) fn set_up(&mut self, seats: &[u8]) {
        let mut members: Vec<Participant> = seats.iter().map(|seat| self.member(*seat)).collect();
        for member in &mut members {
            self.show(member);
            while let Some(Duty::Post(topic)) = member.duty(&self.round, self.round.time) {
                self.post(member.post(&self.round, topic));
                self.show(member);
            }
        }
    }
}
