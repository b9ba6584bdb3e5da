//! The key's setup and the coin.

use floe_challenge::Coin;
use floe_proto::{Post, Seat, Topic};

use crate::model::{Chain, TIMETABLE, committee};

/// Thirteen shards, of which four may lie.
const WEIGHTS: [usize; 6] = [1, 3, 4, 2, 2, 1];

fn opened(mut chain: Chain) -> Chain {
    chain.round.time = TIMETABLE.start;
    chain.open();
    chain
}

fn acknowledgements(chain: &Chain) -> Vec<Post> {
    let post = |seat: Seat| chain.member(seat.0).post(&chain.round, Topic::Acknowledgement);
    chain.seats().into_iter().map(post).collect()
}

fn coin_from<'a>(chain: &Chain, posts: impl IntoIterator<Item = &'a Post>) -> Option<Coin> {
    let mut chain = chain.clone();
    posts.into_iter().for_each(|post| chain.post(post.clone()));
    chain.member(5).coin()
}

fn altered(post: &Post, change: impl FnOnce(&mut Vec<u8>)) -> Post {
    let mut bytes = post.payload.to_vec();
    change(&mut bytes);
    Post { payload: bytes.into(), ..post.clone() }
}

fn honest(seed: u64) -> Chain {
    let mut chain = Chain::new(committee(&WEIGHTS), seed);
    chain.set_up(&[0, 1, 2, 3, 4, 5]);
    opened(chain)
}

#[test]
fn every_quorum_gives_the_same_coin_and_nothing_less_gives_any() {
    let chain = honest(1);
    let posts = acknowledgements(&chain);
    let coin = coin_from(&chain, &posts).unwrap();
    for set in 0..1 << WEIGHTS.len() {
        let chosen = || posts.iter().filter(|post| set >> post.seat.0 & 1 == 1);
        let is_quorum = chain.committee.weight(chosen().map(|post| post.seat)) >= 9;
        assert_eq!(coin_from(&chain, chosen()), is_quorum.then_some(coin), "{set:b}");
    }
    let other = honest(2);
    assert_ne!(coin_from(&other, &acknowledgements(&other)), Some(coin));
}

#[test]
fn a_wrong_share_is_rejected_and_the_true_ones_still_give_the_coin() {
    let chain = honest(1);
    let (posts, mut other_round) = (acknowledgements(&chain), chain.clone());
    other_round.round.id = Some([9; 32]);
    let coin = coin_from(&chain, &posts);
    for wrong in [
        acknowledgements(&other_round).remove(1),
        altered(&posts[1], |bytes| bytes.rotate_left(96)),
        altered(&posts[1], |bytes| bytes[200] ^= 1),
        altered(&posts[1], |bytes| bytes.fill(0xff)),
        altered(&posts[1], |bytes| bytes.truncate(96)),
        altered(&posts[1], |bytes| *bytes = [&[0xc0][..], &[0; 95]].concat().repeat(3)),
    ] {
        assert_eq!(coin_from(&chain, [&wrong, &posts[2], &posts[3]]), None);
        assert_eq!(coin_from(&chain, [&wrong].into_iter().chain(&posts[2..])), coin);
    }
}

#[test]
fn dealers_that_cheat_or_stay_silent_stop_nothing() {
    let fresh = Chain::new(committee(&WEIGHTS), 1);
    let dealing = |seat: u8| fresh.member(seat).post(&fresh.round, Topic::Dealing);
    let last_share = |bytes: &mut Vec<u8>| *bytes.last_mut().unwrap() ^= 1;
    for cheats in [
        vec![],
        vec![altered(&dealing(0), last_share), altered(&dealing(1), last_share)],
        vec![altered(&dealing(1), |bytes| bytes[..96].rotate_left(48))],
        vec![altered(&dealing(1), |bytes| bytes[48..144].rotate_left(48))],
        vec![altered(&dealing(0), |bytes| bytes.fill(0)), Post { seat: Seat(1), ..dealing(2) }],
    ] {
        let mut chain = fresh.clone();
        cheats.into_iter().for_each(|post| chain.post(post));
        chain.set_up(&[2, 3, 4, 5]);
        let chain = opened(chain);
        assert!(coin_from(&chain, &acknowledgements(&chain)[2..]).is_some());
    }
}

#[test]
fn only_a_true_complaint_before_the_start_changes_the_key() {
    let mut chain = Chain::new(committee(&WEIGHTS), 1);
    let dealing = chain.member(0).post(&chain.round, Topic::Dealing);
    chain.post(altered(&dealing, |bytes| *bytes.last_mut().unwrap() ^= 1));
    chain.set_up(&[2]);
    let complaint = |seat: u8, dealer: u8| {
        chain.member(seat).post(&chain.round, Topic::Complaint(Seat(dealer)))
    };
    let coin_after = |early: &[Post], late: &[Post]| {
        let mut chain = chain.clone();
        early.iter().for_each(|post| chain.post(post.clone()));
        let chain = opened(chain);
        coin_from(&chain, late.iter().chain(&acknowledgements(&chain))).unwrap()
    };
    let coin = coin_after(&[], &[]);
    assert_eq!(
        coin_after(&[complaint(1, 2), Post { seat: Seat(3), ..complaint(4, 2) }], &[]),
        coin
    );
    assert_eq!(coin_after(&[], &[complaint(5, 0)]), coin);
    assert_ne!(coin_after(&[complaint(5, 0)], &[]), coin);
}
