//! What members post for a challenge's coin: dealings, complaints and shares.

use std::{collections::HashMap, sync::LazyLock};

use bytes::Bytes;
use floe_challenge::{Coin, CoinKey, Participant};
use floe_proto::{DkgMessage, Round, Seat, Seats, Timetable, Topic};

use crate::{
    messages::{COMMITTEE, key},
    tagged,
};

type Board = Vec<(Topic, u8, Bytes)>;

const TOPICS: [Topic; 3] = [Topic::Dealing, Topic::Complaint(Seat(1)), Topic::Acknowledgement];

/// A member that has read the board of an open round, and that round.
fn member(seat: u8, board: &Board) -> (Participant, Round) {
    let (timetable, none) = (Timetable { start: 1000, period: 1000, window: 60 }, Seats::default());
    let round = Round {
        epoch: COMMITTEE.epoch(),
        time: timetable.start,
        timetable,
        end: timetable.start + timetable.window,
        id: Some([1; 32]),
        board: [0; 32],
        dealers: none,
        acknowledged: none,
        passed: none,
        counts: false,
    };
    let notice = |(topic, seat, bytes): &(Topic, u8, Bytes)| DkgMessage {
        topic: *topic,
        seat: Seat(*seat),
        hash: DkgMessage::hash_of(bytes),
        block: 0,
    };
    let payloads: HashMap<_, _> =
        board.iter().map(|(.., bytes)| (DkgMessage::hash_of(bytes), bytes.clone())).collect();
    let mut member = Participant::new(COMMITTEE.clone(), [2; 32], key(seat)).unwrap();
    member.read(&round, &Vec::from_iter(board.iter().map(notice)), &payloads);
    (member, round)
}

fn posted(seat: u8, topic: Topic, board: &Board) -> (Topic, u8, Bytes) {
    let (member, round) = member(seat, board);
    (topic, seat, member.post(&round, topic).payload)
}

/// Seat 1 has dealt, and seats 1 and 2 have given their shares. Seat 0 makes the quorum.
static BOARD: LazyLock<Board> = LazyLock::new(|| {
    let dealt = vec![posted(1, Topic::Dealing, &Board::new())];
    [dealt.clone(), [1, 2].map(|seat| posted(seat, Topic::Acknowledgement, &dealt)).into()].concat()
});

/// A member's part of the key that seat 1 has dealt.
pub(crate) fn coin_key(seat: u8) -> CoinKey {
    member(seat, &BOARD).0.coin_key().unwrap()
}

fn after(post: (Topic, u8, Bytes)) -> Participant {
    member(3, &[BOARD.clone(), vec![post]].concat()).0
}

static COIN: LazyLock<Option<Coin>> =
    LazyLock::new(|| after(posted(0, Topic::Acknowledgement, &BOARD)).coin());

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    (0..).zip(TOPICS).map(|(kind, topic)| tagged(kind, &posted(0, topic, &BOARD).2)).collect()
}

/// The input is a notice of seat 0.
pub(crate) fn run(input: &[u8]) -> bool {
    let Some((&kind, rest)) = input.split_first() else { return false };
    let topic = TOPICS[usize::from(kind) % TOPICS.len()];
    let member = after((topic, 0, Bytes::copy_from_slice(rest)));
    assert!(member.dealings() > 0, "an honest dealing was thrown out");
    assert!(member.coin().is_none_or(|coin| Some(coin) == *COIN));
    match topic {
        Topic::Dealing => member.dealings() == 2,
        Topic::Acknowledgement => member.coin().is_some(),
        _ => true,
    }
}
