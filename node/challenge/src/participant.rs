//! One member's part in the setup of a coin's key: how it processes the notices, and what it has to post. Where
//! the round is held on the chain, the shares of its coin are notices too.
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
    Committee, DkgMessage, Post, Round, Seat, Seats, SecretKey, Signature, Statement, Topic,
};

use crate::{Coin, CoinKey, CoinScheme, Combiner, dealing::Dealing};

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
    key: CoinKey,
    scheme: CoinScheme,
    combiner: Combiner,
    coin: Option<Coin>,
}

/// A member's state for the key of one epoch. It follows from the chain and the member's key alone.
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

    /// The key that follows from the notices that it has processed.
    pub fn coin_key(&self) -> Option<CoinKey> {
        CoinKey::new(self.setup.dealings.values())
    }

    /// The number of dealings and complaints that it has processed.
    pub fn processed(&self) -> usize {
        self.setup.read.len()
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
            self.coin_state = self.coin_key().map(|key| CoinState {
                round: id,
                scheme: key.scheme(&self.committee, id),
                key,
                combiner: Combiner::default(),
                coin: None,
            });
        }
        let share = |notice: &DkgMessage| {
            Some((
                notice.seat,
                payloads.get(&notice.hash).filter(|bytes| !bytes.is_empty())?.clone(),
            ))
        };
        if let Some(coin_state) =
            self.coin_state.as_mut().filter(|coin_state| coin_state.coin.is_none())
        {
            let shares = acknowledgements.iter().filter_map(share).collect();
            let proof = coin_state.combiner.combine(&coin_state.scheme, &self.committee, &shares);
            coin_state.coin = proof.map(|proof| proof.coin());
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

    /// The notice that the member has to post for the key, if any. `dealers` have dealt so far, and `is_due` says
    /// whether the time of a wave of dealers has come.
    pub fn setup_duty(&self, dealers: Seats, is_due: impl Fn(usize) -> bool) -> Option<Topic> {
        let (committee, enough) = (&self.committee, self.committee.shards().faulty() + 1);
        // Seats deal in waves, each with enough shards by itself. So the later waves pay no gas if the first
        // is online.
        let wave = committee.weight((0..self.seat.0).map(Seat)) / enough;
        let deals =
            committee.weight(dealers.iter()) < enough && !dealers.has(self.seat) && is_due(wave);
        self.cheating_dealers().next().map(Topic::Complaint).or(deals.then_some(Topic::Dealing))
    }

    /// What the member has to send at the time `now`, for a round on the chain. Acknowledge only once the
    /// [`Gate`](crate::Gate) has seen `round`.
    pub fn duty(&self, round: &Round, now: u64) -> Option<Duty> {
        let (committee, timetable) = (&self.committee, round.timetable);
        let is_due = |wave: usize| now >= timetable.dealing_time(wave);
        if round.is_over() || now >= round.end {
            None
        } else if round.id.is_some() {
            let is_due = self.coin_state.is_some() && !round.acknowledged.has(self.seat);
            is_due.then_some(Duty::Post(Topic::Acknowledgement))
        } else if let Some(topic) = self.setup_duty(round.dealers, is_due) {
            Some(Duty::Post(topic))
        } else if committee.weight(round.dealers.iter()) <= committee.shards().faulty() {
            None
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
                let shares = self.coin_state.as_ref().map(|state| state.key.shares(&state.scheme));
                (round.id.unwrap_or_default(), shares.unwrap_or_default())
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
}
