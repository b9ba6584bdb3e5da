//! The follower against a model of the contract, which can be reorganised and counts its calls.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
};

use floe_chain::BlobState;
use floe_proto::{Epoch, RegistrationId};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};

use super::*;
use crate::index::{record::LiveBlob, source::Block};

/// The contract's state in one block.
#[derive(Clone, Default)]
struct State {
    hash: u64,
    epoch: u32,
    journal: Vec<u16>,
    /// The epoch of each blob's certification and the end of its term, which is 0 once it is deleted.
    terms: BTreeMap<u16, (u32, u32)>,
}

struct Model {
    blocks: RefCell<Vec<State>>,
    final_block: Cell<usize>,
    made: Cell<u64>,
    /// The calls that it has answered, and the number after which it fails.
    calls: Cell<usize>,
    fails_after: Cell<usize>,
}

fn id(blob: u16) -> BlobId {
    let mut id = BlobId([0; 32]);
    id.0[..2].copy_from_slice(&blob.to_be_bytes());
    id
}

impl Model {
    fn new() -> Self {
        let genesis = State { epoch: 1, ..State::default() };
        Self {
            blocks: vec![genesis].into(),
            final_block: 0.into(),
            made: 0.into(),
            calls: 0.into(),
            fails_after: usize::MAX.into(),
        }
    }

    fn newest(&self) -> State {
        self.blocks.borrow().last().unwrap().clone()
    }

    fn mine(&self, change: impl FnOnce(&mut State)) {
        self.made.set(self.made.get() + 1);
        let mut state = State { hash: self.made.get(), ..self.newest() };
        change(&mut state);
        self.blocks.borrow_mut().push(state);
    }

    fn certify(&self, blobs: std::ops::Range<u16>, epochs: u32) {
        self.mine(|state| {
            state.journal.extend(blobs.clone());
            state.terms.extend(blobs.map(|blob| (blob, (state.epoch, state.epoch + epochs))));
        });
    }

    fn delete(&self, blob: u16) {
        self.mine(|state| {
            state.journal.push(blob);
            state.terms.entry(blob).or_default().1 = 0;
        });
    }

    fn finalize(&self) {
        self.final_block.set(self.blocks.borrow().len() - 1);
    }

    fn reorganise(&self) {
        self.blocks.borrow_mut().truncate(self.final_block.get() + 1);
    }

    fn progress(&self, block: usize) -> Progress {
        let state = &self.blocks.borrow()[block];
        let epoch = Epoch(state.epoch);
        Progress {
            epoch,
            settled: epoch,
            journal_len: state.journal.len() as u64,
            time: state.hash,
        }
    }

    fn head(&self) -> Progress {
        self.progress(self.blocks.borrow().len() - 1)
    }

    fn record(&self, blob: u16) -> (BlobId, BlobRecord) {
        let blocks = self.blocks.borrow();
        let (now, then) = (blocks.last().unwrap(), &blocks[self.final_block.get()]);
        let live = |(from, end)| LiveBlob { length: 9, certified_in: Epoch(from), end: Epoch(end) };
        let is_pending = now.journal[then.journal.len()..].contains(&blob);
        let (state, live) = match now.terms.get(&blob).copied() {
            None => (BlobState::Unknown, None),
            Some((from, 0)) => {
                (BlobState::Deleted, is_pending.then(|| live((from, now.epoch + 1))))
            }
            Some((_, end)) if end <= now.epoch => (BlobState::Expired, None),
            Some(term) => (BlobState::Certified, Some(live(term))),
        };
        let (read_in, last_registration) = (Epoch(now.epoch), RegistrationId(0));
        (
            id(blob),
            BlobRecord {
                state,
                live,
                evidence_block: None,
                read_in,
                last_registration,
                named_at: 0,
            },
        )
    }

    fn answer<T>(&self, answer: T) -> Result<T, ChainError> {
        self.calls.set(self.calls.get() + 1);
        if self.calls.get() > self.fails_after.get() {
            Err(ChainError::Rejected("busy".into()))
        } else {
            Ok(answer)
        }
    }
}

impl ChainSource for Model {
    async fn final_progress(&self) -> Result<Progress, ChainError> {
        self.answer(self.progress(self.final_block.get()))
    }

    async fn newest_block(&self) -> Result<Block, ChainError> {
        self.answer((self.blocks.borrow().len() as u64 - 1, id(self.newest().hash as u16).0))
    }

    async fn has_block(&self, (number, hash): Block) -> Result<bool, ChainError> {
        self.answer(
            self.blocks
                .borrow()
                .get(number as usize)
                .is_some_and(|block| id(block.hash as u16).0 == hash),
        )
    }

    async fn entries(&self, skip: u64) -> Result<Vec<(BlobId, BlobRecord)>, ChainError> {
        self.answer(
            self.newest()
                .journal
                .into_iter()
                .skip(skip as usize)
                .take(PAGE)
                .map(|blob| self.record(blob))
                .collect(),
        )
    }

    async fn records(&self, ids: &[BlobId]) -> Result<Vec<(BlobId, BlobRecord)>, ChainError> {
        self.answer(
            ids.iter().map(|id| self.record(u16::from_be_bytes([id.0[0], id.0[1]]))).collect(),
        )
    }

    async fn dated_records(
        &self,
        ids: &[BlobId],
    ) -> Result<(Vec<(BlobId, BlobRecord)>, u64), ChainError> {
        Ok((self.records(ids).await?, self.head().journal_len))
    }
}

/// Catches up as a node that has just started, and returns the position and the calls that it took.
async fn start(model: &Model, tables: &Tables) -> Result<(Position, usize), FollowError> {
    let before = model.calls.get();
    let position = Follower::new(model, tables, vec![1]).catch_up(model.head()).await?;
    Ok((position, model.calls.get() - before))
}

async fn state_of(tables: &Tables, blob: u16) -> (BlobState, bool) {
    let record = tables.records(vec![id(blob)]).await.unwrap()[0];
    record.map_or((BlobState::Unknown, false), |record| (record.state, record.live.is_some()))
}

#[tokio::test]
async fn a_start_and_an_epoch_change_cost_only_what_has_changed() {
    let (folder, model) = (tempfile::tempdir().unwrap(), Model::new());
    let tables = Tables::open(folder.path()).await.unwrap();
    model.certify(0..5000, 9);
    model.certify(5000..5002, 1);
    model.finalize();
    assert_eq!(start(&model, &tables).await.unwrap().1, 1 + 5002_usize.div_ceil(PAGE));
    tables.close().await;

    let tables = Tables::open(folder.path()).await.unwrap();
    let mut follower = Follower::new(&model, &tables, vec![1]);
    model.calls.set(0);
    for _ in 0..9 {
        follower.catch_up(model.head()).await.unwrap();
    }
    assert_eq!(model.calls.get(), 1);

    // The journal does not show an extension.
    model.mine(|state| state.terms.get_mut(&5001).unwrap().1 = 7);
    model.mine(|state| state.epoch = 2);
    model.finalize();
    let (position, calls) = start(&model, &tables).await.unwrap();
    assert_eq!((calls, position.next_change), (2, 2));
    assert_eq!(
        [state_of(&tables, 5000).await, state_of(&tables, 5001).await],
        [(BlobState::Expired, false), (BlobState::Certified, true)]
    );
}

#[tokio::test]
async fn a_deleted_blob_is_live_until_that_is_final_and_a_reorganisation_brings_it_back() {
    let (folder, model) = (tempfile::tempdir().unwrap(), Model::new());
    let tables = Tables::open(folder.path()).await.unwrap();
    model.certify(0..1, 9);
    model.finalize();
    model.delete(0);
    start(&model, &tables).await.unwrap();
    assert_eq!(state_of(&tables, 0).await, (BlobState::Deleted, true));
    // The journal is as long as before, so only the block's hash shows this.
    model.reorganise();
    model.certify(1..2, 9);
    start(&model, &tables).await.unwrap();
    assert_eq!(
        [state_of(&tables, 0).await, state_of(&tables, 1).await],
        [(BlobState::Certified, true); 2]
    );
    model.delete(0);
    model.finalize();
    start(&model, &tables).await.unwrap();
    assert_eq!(state_of(&tables, 0).await, (BlobState::Deleted, false));
}

#[tokio::test]
async fn a_server_that_lags_changes_nothing_and_another_chain_has_the_index_rebuilt() {
    let (folder, model) = (tempfile::tempdir().unwrap(), Model::new());
    let tables = Tables::open(folder.path()).await.unwrap();
    model.certify(0..3, 9);
    model.finalize();
    let (first, _) = start(&model, &tables).await.unwrap();
    let lagging = Follower::new(&model, &tables, vec![1]).catch_up(model.progress(0)).await;
    assert!(matches!(lagging, Err(FollowError::Behind)));
    assert_eq!(tables.position().await.unwrap().as_ref(), Some(&first));

    // The first of these journals is longer than the one that it replaces, and the second is shorter.
    for blobs in [10..15, 20..22] {
        model.final_block.set(0);
        model.reorganise();
        model.certify(blobs.clone(), 9);
        model.finalize();
        assert!(matches!(start(&model, &tables).await, Err(FollowError::Diverged)));
        assert_ne!(start(&model, &tables).await.unwrap().0.id, first.id);
        let live = tables.live_after(None, 99).await.unwrap();
        assert_eq!(
            Vec::from_iter(live.iter().map(|key| BlobId(key.1))),
            Vec::from_iter(blobs.map(id))
        );
    }
}

#[tokio::test]
async fn any_history_with_reorganisations_and_failed_calls_ends_as_the_chain_has_it() {
    const BLOBS: u16 = 6;
    for seed in 0..12 {
        let (folder, model) = (tempfile::tempdir().unwrap(), Model::new());
        let (tables, mut rng) =
            (Tables::open(folder.path()).await.unwrap(), StdRng::seed_from_u64(seed));
        // What a store would keep that acts on the changes alone.
        let (mut kept, mut next_change) =
            (BTreeSet::new(), start(&model, &tables).await.unwrap().0.next_change);
        for step in 0..=60 {
            let blob = rng.random_range(0..BLOBS);
            match if step == 60 { 6 } else { rng.random_range(0..9) } {
                0..3 => model.certify(blob..blob + 1, rng.random_range(1..3)),
                3 => model.delete(blob),
                4 | 5 => model.mine(|state| state.epoch += 1),
                6 => model.finalize(),
                _ => model.reorganise(),
            }
            if step < 60 && rng.random_bool(0.4) {
                model.fails_after.set(model.calls.get() + rng.random_range(0..6));
                let _ = start(&model, &tables).await;
                model.fails_after.set(usize::MAX);
                continue;
            }
            let (position, _) = start(&model, &tables).await.unwrap();
            for changed in tables.changes(next_change..position.next_change).await.unwrap().unwrap()
            {
                match tables.records(vec![changed]).await.unwrap()[0].unwrap().live {
                    Some(_) => kept.insert(changed.0),
                    None => kept.remove(&changed.0),
                };
            }
            next_change = position.next_change;
            for blob in 0..BLOBS {
                let (id, truth) = model.record(blob);
                let (state, is_live) = state_of(&tables, blob).await;
                assert_eq!(state, truth.state, "seed {seed}, step {step}, blob {blob}");
                assert!(
                    truth.live.is_none() || (is_live && kept.contains(&id.0)),
                    "seed {seed}, step {step}, blob {blob}"
                );
                assert!(
                    step < 60 || kept.contains(&id.0) == truth.live.is_some(),
                    "seed {seed}, blob {blob}"
                );
            }
        }
        assert_eq!(tables.unconfirmed_after(None, 9).await.unwrap(), [], "seed {seed}");
    }
}

#[tokio::test]
async fn a_recheck_ignores_a_server_that_lags_and_is_a_change_only_if_it_finds_one() {
    let (folder, model, lagging) = (tempfile::tempdir().unwrap(), Model::new(), Model::new());
    let tables = Tables::open(folder.path()).await.unwrap();
    model.certify(0..3, 9);
    model.delete(1);
    model.finalize();
    assert!(tables.check_built().await.is_err());
    start(&model, &tables).await.unwrap();
    tables.check_built().await.unwrap();

    tables.mark_unconfirmed([0, 1, 2].map(id).into()).await.unwrap();
    let outcome = Follower::new(&lagging, &tables, vec![1]).catch_up(model.head()).await;
    assert!(matches!(outcome, Err(FollowError::Behind)));
    assert_eq!(state_of(&tables, 0).await, (BlobState::Certified, true));
    // The record of this blob came from an extension that a reorganisation has dropped.
    model.mine(|state| state.terms.get_mut(&2).unwrap().1 = 3);
    let changes = start(&model, &tables).await.unwrap().0.next_change;
    assert_eq!(tables.changes(0..changes).await.unwrap().unwrap(), [id(2)]);
}
