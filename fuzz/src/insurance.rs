//! What members and providers send one another about insured storage: reports and proofs.

use std::sync::LazyLock;

use floe_challenge::{Reports, sign_report};
use floe_codec::seal::{Challenge, Prover, Question, Seal, Tree, Word};
use floe_proto::{
    Seat,
    wire::{Agenda, Assignment, Findings, Placement},
};
use prost::Message as _;

use crate::{
    messages::{COMMITTEE, key},
    tagged,
};

fn honest_findings() -> Findings {
    Findings {
        activated: vec![1],
        lost: vec![2],
        placed: vec![Placement { file: 3, draws: vec![0, 2, 0].into() }],
        failed: vec![Assignment { sector: 4, replica: 5 }],
        moved: vec![Assignment { sector: 6, replica: 7 }],
        ..Findings::default()
    }
}

pub(crate) fn report_seeds() -> Vec<Vec<u8>> {
    vec![honest_findings().encode_to_vec()]
}

/// The input is the findings of one liar, which change nothing beside those of two honest members. Then all three report it.
pub(crate) fn reports(input: &[u8]) -> bool {
    let Ok(given) = Findings::decode(input) else { return false };
    let agenda = Agenda { epoch: COMMITTEE.epoch().0, round: 1, ..Agenda::default() };
    let agree = |all: [&Findings; 3]| {
        let mut reports = Reports::new(agenda);
        for (seat, findings) in (0..).zip(all) {
            reports
                .add(&COMMITTEE, sign_report(&COMMITTEE, Seat(seat), &key(seat), &agenda, findings))
                .ok()?;
        }
        reports.agreed(&COMMITTEE)
    };
    let honest = honest_findings();
    let Some(found) = agree([&given, &honest, &honest]) else { return false };
    assert_eq!(
        found.findings,
        Findings { placed: vec![Placement { file: 3, draws: vec![0, 2].into() }], ..honest }
    );
    agree([&given; 3]).is_some()
}

/// One small capacity replica.
struct Capacity(Vec<Word>, Tree);

impl Prover for Capacity {
    fn open(&self, index: u64) -> Option<Vec<Word>> {
        self.1.open_among(index, &self.0)
    }

    fn open_data(&self, _: u64) -> Option<Vec<Word>> {
        None
    }

    fn all(&self) -> Option<Vec<Word>> {
        Some(self.0.clone())
    }
}

const WORDS: usize = 4;

/// A question with its proof.
type Answered = (Challenge, Vec<Word>);

/// The root of that replica, and each question about it with its proof. It also passes for the replica of a file of zeros.
static PROOFS: LazyLock<(Word, Vec<Answered>)> = LazyLock::new(|| {
    let zeros = vec![Word::default(); WORDS];
    let sealed = Seal::new([1; 32], 0, 1).seal(zeros.clone());
    let prover = Capacity(sealed.clone(), Tree::of(&sealed));
    let ask = |question, data_root| {
        let challenge = Challenge {
            key: [1; 32],
            delay: 1,
            units: 1,
            words: WORDS as u64,
            data_root,
            question,
            salt: [2; 32],
        };
        (challenge, challenge.prove(&prover).unwrap())
    };
    let file = Some(Tree::of(&zeros).root());
    (
        prover.1.root(),
        vec![
            ask(Question::Held(1), None),
            ask(Question::Sealed, None),
            ask(Question::Sealed, file),
        ],
    )
});

pub(crate) fn proof_seeds() -> Vec<Vec<u8>> {
    (0..).zip(&PROOFS.1).map(|(number, (_, proof))| tagged(number, proof.as_flattened())).collect()
}

/// The input is the number of a question, and a proof. Only the true one may pass.
pub(crate) fn proofs(input: &[u8]) -> bool {
    let Some((number, rest)) = input.split_first() else { return false };
    let ((challenge, truth), proof) =
        (&PROOFS.1[usize::from(*number) % PROOFS.1.len()], rest.as_chunks().0);
    let passes = challenge.verify(PROOFS.0, proof);
    assert_eq!(passes, proof == truth);
    passes
}
