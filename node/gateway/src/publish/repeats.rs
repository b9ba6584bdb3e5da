//! Telling a repeat of an upload from a new one with the same bytes.
//!
//! Each upload pays for a registration of its own. But one that repeats a failed or unanswered upload, or
//! has the `Idempotency-Key` of an earlier one, goes on with the registration that the earlier one paid for.

use std::{
    collections::HashMap,
    num::NonZeroUsize,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use axum::http::HeaderMap;
use floe_codec::BlobId;
use floe_light::{Receipt, RegistrationId};
use lru::LruCache;
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};
use tokio::sync::{self, OwnedMutexGuard};

use super::order::Order;
use crate::error::{ApiError, Cause};

/// The most keys that are remembered, and the most uploads that wait for a repeat.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();
const MAX_KEY_LEN: usize = 255;

/// A hash, so that an entry's size does not depend on the request.
type Hash = [u8; 32];

/// The hash of the request's `Idempotency-Key`, whose quotes may be left out. Each subject of
/// a token has keys of its own.
pub(super) fn idempotency_key(
    headers: &HeaderMap,
    subject: Option<&Value>,
) -> Result<Option<Hash>, ApiError> {
    let Some(value) = headers.get("idempotency-key") else { return Ok(None) };
    let key = value.to_str().ok().map(|key| key.trim_matches('"'));
    let key = key.filter(|key| (1..=MAX_KEY_LEN).contains(&key.len())).ok_or_else(|| {
        Cause::Malformed
            .because(format_args!("`Idempotency-Key` has 1 to {MAX_KEY_LEN} ASCII characters"))
    })?;
    Ok(Some(Sha256::digest(json!([subject, key]).to_string()).into()))
}

struct State {
    running: HashMap<BlobId, Weak<sync::Mutex<()>>>,
    /// By the hash of the blob and the parameters.
    unanswered: LruCache<Hash, Vec<Receipt>>,
    /// For each key, that hash of its first request, and what has been paid for it.
    keys: LruCache<Hash, (Hash, Receipt)>,
    /// The newest registration on the chain before this run of the gateway paid for any.
    before_start: Option<RegistrationId>,
}

pub(crate) struct Repeats(Mutex<State>);

/// One upload. Those of the same blob take turns, so a repeat finds what the one before has left.
pub(super) struct Attempt<'a> {
    repeats: &'a Repeats,
    request: Hash,
    key: Option<Hash>,
    pub(super) receipt: Receipt,
    _turn: OwnedMutexGuard<()>,
}

impl Default for Repeats {
    fn default() -> Self {
        let (unanswered, keys) = (LruCache::new(REMEMBERED), LruCache::new(REMEMBERED));
        Self(Mutex::new(State { running: HashMap::new(), unanswered, keys, before_start: None }))
    }
}

impl Repeats {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn begin(
        &self,
        blob: BlobId,
        order: &Order,
        key: Option<Hash>,
    ) -> Result<Attempt<'_>, ApiError> {
        let lock = {
            let running = &mut self.state().running;
            running.retain(|_, lock| lock.strong_count() > 0);
            let lock = running.get(&blob).and_then(Weak::upgrade).unwrap_or_default();
            running.insert(blob, Arc::downgrade(&lock));
            lock
        };
        let turn = lock.lock_owned().await;
        let (request, mut state): (Hash, _) =
            (Sha256::digest(format!("{blob} {order:?}")).into(), self.state());
        let receipt = match key {
            Some(key) => match *state.keys.get_or_insert(key, || (request, Receipt::default())) {
                (first, receipt) if first == request => receipt,
                _ => {
                    return Err(Cause::KeyReused
                        .because("that `Idempotency-Key` was used for other bytes or parameters; choose a new one"));
                }
            },
            None => state.unanswered.get_mut(&request).and_then(Vec::pop).unwrap_or_default(),
        };
        Ok(Attempt { repeats: self, request, key, receipt, _turn: turn })
    }
}

impl Attempt<'_> {
    pub(super) fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Lets the upload resume what an earlier run of the gateway has left uncertified. `newest` is the
    /// chain's last registration, and every upload tells it before it pays.
    pub(super) fn allow_resuming(&mut self, newest: RegistrationId) {
        self.receipt.adopt_up_to(*self.repeats.state().before_start.get_or_insert(newest));
    }

    /// `is_answered` says that its client was still there to be told of a success.
    pub(super) fn end(self, is_answered: bool) {
        let mut state = self.repeats.state();
        match (self.key, self.receipt.may_be_paid()) {
            (Some(key), true) => drop(state.keys.put(key, (self.request, self.receipt))),
            // Uploads that cost nothing must not push out the keys of those that have paid.
            (Some(key), false) => drop(state.keys.pop(&key)),
            (None, true) if !is_answered => {
                state.unanswered.get_or_insert_mut(self.request, Vec::new).push(self.receipt)
            }
            (None, _) => {}
        }
    }
}
