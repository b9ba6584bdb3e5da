//! Sealing, its tree, and the segments of a large insured file.

use std::collections::{BTreeMap, BTreeSet};

use floe_codec::seal::{self, Seal, Tree, Word};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng, seq::IteratorRandom as _};
use sha2::{Digest as _, Sha256};

fn parent(left: Word, right: Word) -> Word {
    Sha256::digest([left, right].concat()).into()
}

#[test]
fn every_word_opens_to_the_root_of_the_plain_tree() {
    let mut rng = StdRng::seed_from_u64(1);
    for len in [1, 2, 3, 127, 128, 129, 700] {
        let mut words: Vec<Word> = (0..len).map(|_| rng.random()).collect();
        let (tree, mut level) = (Tree::of(&words), words.clone());
        level.resize(level.len().next_power_of_two().max(2), [0; 32]);
        while level.len() > 1 {
            level = level.chunks(2).map(|pair| parent(pair[0], pair[1])).collect();
        }
        assert_eq!(tree.root(), level[0]);
        for index in 0..len {
            let opening = tree.open_among(index, &words).unwrap();
            let climb = |node: Word, (height, other): (usize, &Word)| {
                if index >> height & 1 == 0 { parent(node, *other) } else { parent(*other, node) }
            };
            assert_eq!(
                opening[1..].iter().enumerate().fold(words[index as usize], climb),
                level[0]
            );
        }
        words[0][0] ^= 1;
        assert_eq!(
            [0, len, u64::MAX].map(|index| tree.open_among(index, &words)),
            [None, None, None]
        );
        assert!(Tree::from_chunks(len + 128, tree.chunks().to_vec()).is_none());
    }
}

#[test]
fn a_replica_shares_no_word_with_another_and_each_depends_on_all_before() {
    let zeros = vec![Word::default(); 3_000];
    let seals = [
        Seal::new([1; 32], 0, 3),
        Seal::new([1; 32], 1, 3),
        Seal::new([2; 32], 0, 3),
        Seal::new([1; 32], 0, 4),
    ];
    let replicas = seals.map(|seal| seal.seal(zeros.clone()));
    assert_eq!(BTreeSet::from_iter(replicas.iter().flatten()).len(), 4 * 3_000);
    assert!(seals.iter().zip(&replicas).all(|(seal, sealed)| seal.unseal(sealed) == zeros));

    let mut changed = zeros.clone();
    changed[1_000][0] = 1;
    let same = seals[0].seal(changed).iter().zip(&replicas[0]).filter(|(a, b)| a == b).count();
    assert_eq!(same, 1_000);

    // With every tenth word kept, working out the last takes most of the others.
    let (mut needed, mut left) = (BTreeSet::new(), vec![2_999]);
    while let Some(place) = left.pop() {
        left.extend(
            seal::parents(place).filter(|parent| parent % 10 != 0 && needed.insert(*parent)),
        );
    }
    assert!(needed.len() > 2_000, "{}", needed.len());
}

#[test]
fn any_half_of_the_segments_give_the_file_and_fewer_do_not() {
    let mut rng = StdRng::seed_from_u64(2);
    for (len, count) in [(1, 1), (33, 1), (65, 4), (1_000, 6), (97, 32), (40_001, 32)] {
        let data: Vec<u8> = (0..len).map(|_| rng.random()).collect();
        let segments = seal::split(&data, count);
        assert_eq!(segments.len(), count);
        for _ in 0..10 {
            let mut found = BTreeMap::from_iter(
                segments.iter().cloned().enumerate().sample(&mut rng, count.div_ceil(2)),
            );
            assert_eq!(seal::join(len, count, &found).as_ref(), Some(&data));
            found.pop_first();
            assert_eq!(seal::join(len, count, &found), None);
        }
    }
}
