//! The name on the chain that points at the newest index, and that lets only one server write.
//!
//! Every change of the name states the version that it replaces, so a server that has missed one can't publish. A
//! server deletes only blobs that an index which it has published does without, so it can't harm another's data.
//!
//! That alone would let a second server push out a first that is running. So a server that has restored the index
//! first *claims* it: it sets the name to the same ID again, and waits. A writer that sees this sets the name once more,
//! and the claim has failed. Only if nobody objects does the new server publish, and answer writes.

use std::time::Duration;

use floe_chain::{Name, QualifiedName};
use floe_light::Client;
use tokio::time::{Instant, sleep};

use super::Store;
use crate::{
    error::{Error, ErrorKind, Result},
    index::{
        Transaction,
        state::{Snapshot, State},
    },
};

/// How often a server with data on the network reads the name.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_secs(4);

pub(crate) fn name_of(client: &Client) -> Result<QualifiedName> {
    let name: Name = "floe-s3".parse().expect("it is a valid name");
    Ok(QualifiedName { owner: client.account()?.address(), name })
}

pub(super) fn fenced(state: &State) -> Error {
    let advice = match state.unflushed().changes {
        0 => "use that one, or stop it and start this one again",
        _ => {
            "copy from this one the writes that it could not flush, and then replace its folder with an empty one"
        }
    };
    ErrorKind::Failed.because(format_args!(
        "another server has taken over this wallet's buckets, so this one only reads; {advice}"
    ))
}

/// Notes that the name points at the pending index, and retires the blobs that only the one before it has needed.
fn finish_publishing(transaction: &mut Transaction<'_>, version: u64) -> Result<()> {
    let Some(new) = transaction.state.pending.take() else { return Ok(()) };
    let old = std::mem::replace(&mut transaction.state.published, new.clone());
    let state = &mut transaction.state;
    (state.name_version, state.is_standby, state.flushing_since) = (version, false, None);
    state.needs_checkpoint &= new.segments.len() > 1;
    transaction.in_generation(new.generation, |transaction| {
        let replaced = old.segments.iter().filter(|segment| !new.segments.contains(segment));
        replaced
            .flat_map(|segment| segment.blobs.clone())
            .try_for_each(|blob| transaction.retire(blob))
    })
}

impl Store {
    /// Reads the name, and returns its version. It fails if the name points at another server's index.
    async fn read_name(&self) -> Result<u64> {
        let record = self.client.chain()?.name(&name_of(&self.client)?).await?;
        let (state, version) = (self.index.state(), record.version);
        // A lower version than was seen before is this server's own past, after a reorganisation.
        let is_own = record.id.is_none()
            || record.id == state.published.id()
            || version < state.name_version;
        if record.id.is_some() && record.id == state.pending.as_ref().and_then(Snapshot::id) {
            self.index.write(move |transaction| finish_publishing(transaction, version)).await?;
        } else if state.is_fenced || !is_own {
            return Err(self.fence().await);
        }
        Ok(version)
    }

    async fn fence(&self) -> Error {
        let fence = |transaction: &mut Transaction<'_>| {
            Ok(std::mem::replace(&mut transaction.state.is_fenced, true))
        };
        match self.index.write(fence).await {
            Ok(true) => {}
            Ok(false) => tracing::error!(
                unflushed_changes = self.index.state().unflushed().changes,
                "{}",
                fenced(&self.index.state())
            ),
            Err(error) => return error,
        }
        fenced(&self.index.state())
    }

    async fn set_name(&self, snapshot: &Snapshot, version: u64) -> Result<()> {
        let Some(id) = snapshot.id() else { return Ok(()) };
        Ok(self.client.account()?.set_name(&name_of(&self.client)?.name, &id, version).await?)
    }

    /// Points the name at the published index again, which raises its version.
    async fn reassert(&self, version: u64) -> Result<()> {
        self.set_name(&self.index.state().published, version).await?;
        let note = move |transaction: &mut Transaction<'_>| {
            transaction.state.name_version = version + 1;
            Ok(())
        };
        self.index.write(note).await
    }

    /// Fails if another server has taken over. A writer also objects to a claim, and puts a removed name back.
    pub(crate) async fn check_name(&self) -> Result<()> {
        let _lock = self.name_lock.lock().await;
        let version = self.read_name().await?;
        let state = self.index.state();
        if version != state.name_version && !state.is_standby && state.published.id().is_some() {
            tracing::warn!(
                "something else has set the name of the buckets, and this server sets it again"
            );
            self.reassert(version).await?;
            // A copy of this folder would object in turn, for ever. Skipping a generation has a new index published, which ends that.
            let skip = |transaction: &mut Transaction<'_>| {
                transaction.state.generation += 1;
                Ok::<(), Error>(())
            };
            self.index.write(skip).await?;
            self.hurry();
        }
        Ok(())
    }

    /// Claims the buckets for a standby, and waits for their last writer to object.
    pub(crate) async fn claim(&self) -> Result<()> {
        tracing::info!("claiming the buckets, which fails if their last writer still runs");
        let guard = self.name_lock.lock().await;
        let (version, start) = (self.read_name().await?, Instant::now());
        self.reassert(version).await?;
        drop(guard);
        // An objection needs about as long to get into a block as the claim did.
        sleep(POLL_INTERVAL * 3 / 2 + start.elapsed() * 2).await;
        let _lock = self.name_lock.lock().await;
        self.read_name_after_claim().await.map(drop)
    }

    /// The same as [`Self::read_name`], but a standby also fails if anything has set the name since its claim.
    async fn read_name_after_claim(&self) -> Result<u64> {
        let version = self.read_name().await?;
        let state = self.index.state();
        match state.is_standby && version > state.name_version {
            true => Err(self.fence().await),
            false => Ok(version),
        }
    }

    /// Points the name at the pending index, whose blobs have been certified.
    pub(crate) async fn publish(&self) -> Result<()> {
        let _lock = self.name_lock.lock().await;
        let version = self.read_name_after_claim().await?;
        let Some(pending) = self.index.state().pending.clone() else { return Ok(()) };
        self.set_name(&pending, version).await?;
        self.index.write(move |transaction| finish_publishing(transaction, version + 1)).await
    }
}
