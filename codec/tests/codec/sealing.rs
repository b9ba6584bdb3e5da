//! Sealing, its tree, and the segments of a large insured file.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use floe_codec::{
    Content, Spool,
    seal::{self, Challenge, Prover, Question, Seal, SparseTree, Tree, Word},
};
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

#[test]
fn sealing_side_by_side_and_coding_in_stripes_change_no_byte() {
    let mut rng = StdRng::seed_from_u64(3);
    let words: Vec<Word> = (0..300).map(|_| rng.random()).collect();
    let seals = [0, 1].map(|unit| Seal::new([1; 32], unit, 5));
    assert_eq!(
        Seal::seal_side_by_side(seals.map(|seal| (seal, words.clone()))),
        seals.map(|seal| seal.seal(words.clone()))
    );
    let mut label: Word =
        Sha256::digest([&Sha256::digest([&[1; 32][..], &[0; 8]].concat())[..], &[0; 136]].concat())
            .into();
    (1..5).for_each(|_| label = Sha256::digest(label).into());
    assert_eq!(seals[0].seal(vec![[0; 32]]), [label]);

    // Each part is two stripes and an odd number of words.
    let data: Vec<u8> = (0..3 * ((512 << 10) + 32) - 7).map(|_| rng.random()).collect();
    let (segments, spool) = (seal::split(&data, 6), Spool::with_memory(0));
    let coded =
        reed_solomon_simd::encode(3, 3, segments[..3].iter().map(|words| words.as_flattened()))
            .unwrap();
    assert!(segments[3..].iter().zip(coded).all(|(words, bytes)| words.as_flattened() == bytes));
    let found = BTreeMap::from(
        [1, 3, 5].map(|number| (number, Content::from(segments[number].as_flattened().to_vec()))),
    );
    for (number, words) in segments.iter().enumerate() {
        let restored = seal::restore_segment(number, 6, &found, &spool).unwrap().unwrap();
        assert_eq!(Tree::of_content(&restored).unwrap().root(), Tree::of(words).root());
    }
}

#[test]
fn a_sparse_tree_opens_words_as_the_full_one_does() {
    let mut rng = StdRng::seed_from_u64(4);
    for len in [1, 128, 129, 16_384, 16_385, 40_000] {
        let words: Vec<Word> = (0..len).map(|_| rng.random()).collect();
        let tree = Tree::of(&words);
        let sparse = SparseTree::from_chunks(len, tree.chunks()).unwrap();
        for index in [0, len / 2, len - 1] {
            let [low, high] =
                sparse.ranges_for(index).map(|range| range.start as usize..range.end as usize);
            assert_eq!(
                sparse.open(index, &words[low.clone()], &tree.chunks()[high.clone()]),
                tree.open_among(index, &words)
            );
            assert_eq!(sparse.open(index, &vec![[0; 32]; low.len()], &tree.chunks()[high]), None);
        }
        assert_eq!(sparse.root(), tree.root());
    }
}

/// A provider that has committed to `sealed`, and has lost the words in `lost`. It makes those up.
struct Provider {
    sealed: (Vec<Word>, Tree),
    data: (Vec<Word>, Tree),
    lost: Range<u64>,
}

impl Prover for Provider {
    fn open(&self, index: u64) -> Option<Vec<Word>> {
        let mut opening = self.sealed.1.open_among(index, &self.sealed.0)?;
        opening[0][0] ^= u8::from(self.lost.contains(&index));
        Some(opening)
    }

    fn open_data(&self, index: u64) -> Option<Vec<Word>> {
        self.data.1.open_among(index, &self.data.0)
    }

    fn all(&self) -> Option<Vec<Word>> {
        (0..self.sealed.0.len() as u64).map(|index| Some(self.open(index)?[0])).collect()
    }
}

#[test]
fn proofs_pass_for_true_words_and_fail_with_a_tenth_missing_or_sealed_wrongly() {
    let mut rng = StdRng::seed_from_u64(5);
    for (units, words, is_file) in [(1, 10, true), (1, 17_000, true), (20, 64, false)] {
        let data: Vec<Word> =
            (0..words).map(|_| if is_file { rng.random() } else { [0; 32] }).collect();
        let sealed = Vec::from_iter(
            (0..units).flat_map(|unit| Seal::new([1; 32], unit, 3).seal(data.clone())),
        );
        let (tenth, mut forged) = (units * words * 9 / 10..units * words, sealed.clone());
        forged[tenth.start as usize..].fill([0; 32]);
        let with_tree = |words: &Vec<Word>| (words.clone(), Tree::of(words));
        let provider = |sealed: &Vec<Word>, lost: Range<u64>| Provider {
            sealed: with_tree(sealed),
            data: with_tree(&data),
            lost,
        };
        let providers =
            [provider(&sealed, 0..0), provider(&sealed, tenth), provider(&forged, 0..0)];
        for _ in 0..5 {
            let data_root = is_file.then(|| Tree::of(&data).root());
            let passes = |question: Question, provider: &Provider, salt: Word| {
                let challenge =
                    Challenge { key: [1; 32], delay: 3, units, words, data_root, question, salt };
                let (proof, root) = (challenge.prove(provider).unwrap(), provider.sealed.1.root());
                assert!(!challenge.verify(root, &proof[1..]) && !challenge.verify([0; 32], &proof));
                challenge.verify(root, &proof)
            };
            assert_eq!(
                providers.each_ref().map(|one| passes(Question::Held(units), one, rng.random())),
                [true, false, true]
            );
            assert_eq!(
                providers.each_ref().map(|one| passes(Question::Sealed, one, rng.random())),
                [true, false, false]
            );
        }
    }
}
