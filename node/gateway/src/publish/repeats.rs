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

/// These tables are no moka caches. A receipt has to be taken out or put back in one step with the lookup,
/// and moka may delay or drop an insertion, which would make a repeat pay again.
struct State {
    /// The lock of each blob that is being uploaded.
    blob_locks: HashMap<BlobId, Weak<sync::Mutex<()>>>,
    /// The receipts of uploads that got no answer, by the hash of the blob and the parameters.
    unanswered: LruCache<Hash, Vec<Receipt>>,
    /// For each idempotency key, the same hash of its first request, and what has been paid for it.
    keys: LruCache<Hash, (Hash, Receipt)>,
    /// The newest registration on the chain before this run of the gateway paid for any.
    before_start: Option<RegistrationId>,
}

pub(crate) struct Repeats(Mutex<State>);

/// One upload, which holds the lock of its blob.
pub(super) struct Attempt<'a> {
    repeats: &'a Repeats,
    request: Hash,
    key: Option<Hash>,
    pub(super) receipt: Receipt,
    _blob_lock: OwnedMutexGuard<()>,
}

impl Default for Repeats {
    fn default() -> Self {
        let (unanswered, keys) = (LruCache::new(REMEMBERED), LruCache::new(REMEMBERED));
        Self(Mutex::new(State { blob_locks: HashMap::new(), unanswered, keys, before_start: None }))
    }
}

impl Repeats {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until no other upload of this blob is running, whatever its parameters. A repeat then finds the
    /// receipt of the upload before it. And an upload that shares a transaction finds its registration as
    /// the wallet's latest of the blob, which a concurrent one could replace.
    async fn lock_blob(&self, blob: BlobId) -> OwnedMutexGuard<()> {
        let lock = {
            let locks = &mut self.state().blob_locks;
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(&blob).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(blob, Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    pub(super) async fn begin(
        &self,
        blob: BlobId,
        order: &Order,
        key: Option<Hash>,
    ) -> Result<Attempt<'_>, ApiError> {
        let blob_lock = self.lock_blob(blob).await;
        let request: Hash = Sha256::digest(format!("{blob} {order:?}")).into();
        let mut state = self.state();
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
        Ok(Attempt { repeats: self, request, key, receipt, _blob_lock: blob_lock })
    }
}

impl Attempt<'_> {
    pub(super) fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Lets the upload resume what an earlier run of the gateway has left uncertified. `newest` is the
    /// chain's last registration. Every upload calls this before it pays, so the first call's value is from
    /// before this run has paid for anything.
    pub(super) fn allow_resuming(&mut self, newest: RegistrationId) {
        self.receipt.note_newest(newest);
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
