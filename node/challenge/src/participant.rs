//! One member's part in one epoch's coin: how it processes the notices, and what it has to post.
//!
//! The key is the sum of the dealings that are well-formed and have no valid complaint. The dealers
//! own more than `f` shards, so one of them is honest, and no complaint against that one can be
//! valid. Every member processes the same notices in the same order, so the key needs no vote.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use blstrs::Scalar;
use bytes::Bytes;
use floe_proto::{
    Committee, DkgMessage, Post, Round, Seat, SecretKey, Signature, Statement, Topic,
};

use crate::{Coin, coin::CoinScheme, dealing::Dealing};

/// Only one member has to open the round, so each seat waits this many seconds longer than the one
/// before.
const STAGGER: u64 = 2;
/// The length of one entry of a complaint: a dealer's seat, and the key that unseals the shares
/// from it.
const COMPLAINT_LEN: usize = 97;

/// What a member has to send to the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// A notice, which [`Participant::post`] makes.
    Post(Topic),
    /// The call that opens the round.
    Open,
}

#[derive(Debug, Default)]
struct Setup {
    read: Vec<DkgMessage>,
    /// The dealings that count, each with this member's shares if those are right.
    dealings: BTreeMap<Seat, (Dealing, Option<Vec<Scalar>>)>,
    /// Members who have made a false complaint. Their later complaints are ignored.
    false_accusers: BTreeSet<Seat>,
}

#[derive(Debug)]
struct CoinState {
    round: [u8; 32],
    scheme: CoinScheme,
    /// Whether each member's shares are valid, for those that had to be checked.
    verdicts: BTreeMap<Seat, bool>,
    coin: Option<Coin>,
}

/// A member's state in one epoch. It follows from the chain and the member's key alone.
#[derive(Debug)]
pub struct Participant {
    committee: Arc<Committee>,
    seating: [u8; 32],
    seat: Seat,
    key: SecretKey,
    setup: Setup,
    coin_state: Option<CoinState>,
}

impl Participant {
    /// Returns `None` if `key` has no seat. `seating` is the hash by which the chain identifies the
    /// epoch's start.
    pub fn new(committee: Arc<Committee>, seating: [u8; 32], key: SecretKey) -> Option<Self> {
        let seat = committee.seat_of(key.public())?;
        Some(Self { committee, seating, seat, key, setup: Setup::default(), coin_state: None })
    }

    /// Its seat.
    pub fn seat(&self) -> Seat {
        self.seat
    }

    /// The number of dealings that it has checked and that count.
    pub fn dealings(&self) -> usize {
        self.setup.dealings.len()
    }

    /// The round's coin, once enough valid shares have been read.
    pub fn coin(&self) -> Option<Coin> {
        self.coin_state.as_ref()?.coin
    }

    /// Processes the notices of `round`, which must be all of them so far. `payloads` has their
    /// bytes by hash. It stops at the first dealing or complaint whose bytes are missing.
    pub fn read(
        &mut self,
        round: &Round,
        notices: &[DkgMessage],
        payloads: &HashMap<[u8; 32], Bytes>,
    ) {
        let is_member = |notice: &DkgMessage| !self.committee.shards_of(notice.seat).is_empty();
        let (acknowledgements, setup): (Vec<DkgMessage>, Vec<DkgMessage>) = notices
            .iter()
            .copied()
            .filter(is_member)
            .partition(|notice| notice.topic == Topic::Acknowledgement);
        if !setup.starts_with(&self.setup.read) {
            self.setup = Setup::default();
        }
        self.coin_state.take_if(|coin_state| Some(coin_state.round) != round.id);
        for notice in &setup[self.setup.read.len()..] {
            let Some(payload) = payloads.get(&notice.hash) else { return };
            self.process_notice(notice, payload);
        }
        if let Some(id) = round.id.filter(|_| self.coin_state.is_none()) {
            let scheme = CoinScheme::new(
                &self.committee,
                id,
                self.setup.dealings.values().map(|(dealing, _)| dealing),
            );
            self.coin_state = scheme.map(|scheme| CoinState {
                round: id,
                scheme,
                verdicts: BTreeMap::new(),
                coin: None,
            });
        }
        let share = |notice: &DkgMessage| {
            Some((notice.seat, payloads.get(&notice.hash).filter(|bytes| !bytes.is_empty())?))
        };
        if let Some(coin_state) =
            self.coin_state.as_mut().filter(|coin_state| coin_state.coin.is_none())
        {
            coin_state
                .combine(&self.committee, acknowledgements.iter().filter_map(share).collect());
        }
    }

    fn label(&self, dealer: Seat) -> Statement<'static> {
        Statement::Unseal { epoch: self.committee.epoch(), seating: self.seating, dealer }
    }

    fn unsealing_key(&self, dealer: Seat) -> Signature {
        self.key.sign(self.committee.domain(), &self.label(dealer))
    }

    fn process_notice(&mut self, notice: &DkgMessage, payload: &[u8]) {
        let (committee, author) = (&*self.committee, notice.seat);
        match notice.topic {
            Topic::Dealing => {
                if let Some(dealing) = Dealing::parse(committee, &self.label(author), payload) {
                    let own = dealing.unseal(committee, self.seat, self.unsealing_key(author));
                    self.setup.dealings.insert(author, (dealing, own));
                }
            }
            Topic::Complaint(_) => {
                for [dealer, key @ ..] in payload.as_chunks::<COMPLAINT_LEN>().0 {
                    self.process_complaint(author, Seat(*dealer), key);
                }
            }
            _ => {}
        }
        self.setup.read.push(*notice);
    }

    fn process_complaint(&mut self, author: Seat, dealer: Seat, key: &[u8]) {
        let committee = &*self.committee;
        let dealing = self
            .setup
            .dealings
            .get(&dealer)
            .filter(|_| !self.setup.false_accusers.contains(&author));
        let Some((dealing, _)) = dealing else { return };
        let is_own = |key: &Signature| {
            key.verify(committee.domain(), &self.label(dealer), &[committee.member(author).key])
        };
        match Signature::from_bytes(key).filter(is_own) {
            Some(key) if dealing.unseal(committee, author, key).is_none() => {
                drop(self.setup.dealings.remove(&dealer))
            }
            _ => drop(self.setup.false_accusers.insert(author)),
        }
    }

    /// The dealers whose dealings still count, and who have given this member wrong shares.
    fn cheating_dealers(&self) -> impl Iterator<Item = Seat> {
        self.setup.dealings.iter().filter(|(_, (_, own))| own.is_none()).map(|(dealer, _)| *dealer)
    }

    /// What the member has to send at the time `now`. Acknowledge only once the
    /// [`Gate`](crate::Gate) has seen `round`.
    pub fn duty(&self, round: &Round, now: u64) -> Option<Duty> {
        let (committee, timetable) = (&self.committee, round.timetable);
        let enough = committee.shards().faulty() + 1;
        if round.is_over() || now >= round.end {
            None
        } else if round.id.is_some() {
            let is_due = self.coin_state.is_some() && !round.acknowledged.has(self.seat);
            is_due.then_some(Duty::Post(Topic::Acknowledgement))
        } else if let Some(dealer) = self.cheating_dealers().next() {
            Some(Duty::Post(Topic::Complaint(dealer)))
        } else if committee.weight(round.dealers.iter()) < enough {
            // Seats deal in waves, each with enough shards by itself. So the later waves pay no gas
            // if the first is online.
            let before = committee.weight((0..self.seat.0).map(Seat));
            let wave = before / enough;
            let is_due = now >= timetable.dealing_time(wave) && !round.dealers.has(self.seat);
            is_due.then_some(Duty::Post(Topic::Dealing))
        } else {
            let wait = (STAGGER * u64::from(self.seat.0)).min(timetable.window / 10);
            let turn = timetable.start.saturating_add(wait);
            (now >= turn).then_some(Duty::Open)
        }
    }

    /// Makes and signs a notice. An acknowledgement has no shares if the member's are wrong or unknown.
    pub fn post(&self, round: &Round, topic: Topic) -> Post {
        let (basis, payload): ([u8; 32], Bytes) = match topic {
            Topic::Dealing => (
                self.seating,
                Dealing::deal(
                    &self.committee,
                    &self.label(self.seat),
                    self.unsealing_key(self.seat),
                ),
            ),
            Topic::Complaint(first) => {
                let dealers = [first]
                    .into_iter()
                    .chain(self.cheating_dealers().filter(|other| *other != first));
                let entry = |dealer: Seat| {
                    [dealer.0].into_iter().chain(self.unsealing_key(dealer).to_bytes())
                };
                (self.seating, dealers.flat_map(entry).collect())
            }
            Topic::Acknowledgement => {
                (round.id.unwrap_or_default(), self.coin_shares().unwrap_or_default())
            }
        };
        let statement = Statement::notice(self.committee.epoch(), basis, topic, &payload);
        Post {
            topic,
            seat: self.seat,
            payload,
            signature: self.key.sign(self.committee.domain(), &statement),
        }
    }

    fn coin_shares(&self) -> Option<Bytes> {
        let mut parts = self.setup.dealings.values().map(|(_, own)| own.as_ref());
        let first = parts.next()??.clone();
        let add = |sum: Vec<Scalar>, part: Option<&Vec<Scalar>>| {
            Some(sum.iter().zip(part?).map(|(a, b)| a + b).collect())
        };
        Some(self.coin_state.as_ref()?.scheme.share(&parts.try_fold(first, add)?))
    }
}

impl CoinState {
    /// Tries to combine the shares into the coin. It checks them one by one only if that fails.
    fn combine(&mut self, committee: &Committee, shares: BTreeMap<Seat, &Bytes>) {
        for is_second_try in [false, true] {
            if is_second_try {
                for (seat, bytes) in &shares {
                    self.verdicts
                        .entry(*seat)
                        .or_insert_with(|| self.scheme.is_valid(committee.shards_of(*seat), bytes));
                }
            }
            let usable =
                || shares.iter().filter(|(seat, _)| self.verdicts.get(seat) != Some(&false));
            if self.coin.is_some()
                || committee.weight(usable().map(|(seat, _)| *seat)) < committee.shards().quorum()
            {
                return;
            }
            self.coin = self
                .scheme
                .combine(usable().map(|(seat, bytes)| (committee.shards_of(*seat), *bytes)));
            if self.coin.is_some() {
                return;
            }
        }
    }
}
