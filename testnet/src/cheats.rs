//! Nodes that save disk by dropping what they have signed for. Each is a real node, with a task beside it.

use std::{collections::HashSet, fs, path::PathBuf, time::Duration};

use floe_codec::{BlobId, Layout};
use floe_p2p::{Channel, PeerError};
use floe_proto::{
    Epoch, RegistrationId, SecretKey, Statement,
    wire::{self, request, response},
};
use floe_storage::{Healer, Node, NodeError, NodeFolder, NodeStatus, Service, StoreControls};
use tokio::time::sleep;

use crate::{
    Misbehaviour, TestnetError,
    misbehaviour::{committee, no_shards},
};

const POLL: Duration = Duration::from_millis(100);
/// The file in a prefetcher's folder that has the start of the last round for which it has fetched everything.
pub(crate) const PREFETCHED: &str = "prefetched";
/// The seconds before a round at which a prefetcher begins to fetch.
pub(crate) const PREFETCH_LEAD: u64 = 120;

struct Cheater<'a> {
    folder: &'a NodeFolder,
    store: StoreControls,
    /// It runs only while the cheat needs it, or it would fetch again what has been dropped.
    healer: Healer,
}

/// Runs `node` as a cheater of this kind.
pub(crate) async fn run(
    kind: Misbehaviour,
    mut node: Node,
    folder: &NodeFolder,
    stop: impl Future<Output = ()>,
) -> Result<(), TestnetError> {
    let cheater = Cheater { folder, store: node.store_controls(), healer: node.take_healer() };
    let key = folder.key().clone();
    let front = move |service: Service, request: request::Kind, channel: Channel| {
        let key = key.clone();
        async move {
            match kind {
                Misbehaviour::Freeloader => {
                    drop(keep_nothing(&key, service, request, channel).await)
                }
                _ => service.serve(request, channel).await,
            }
        }
    };
    let cheat = async {
        let (mut dropped, mut erased) = Default::default();
        loop {
            let outcome = match kind {
                Misbehaviour::Freeloader => cheater.fetch_when_challenged().await,
                Misbehaviour::Prefetcher => cheater.fetch_before_round().await,
                Misbehaviour::Partial => cheater.drop_a_tenth(&mut dropped).await,
                Misbehaviour::PrimaryOnly => cheater.erase_secondary(&mut erased).await,
                _ => cheater.drop_ending().await,
            };
            // The index may still be being built.
            if let Err(error) = outcome {
                tracing::debug!(%error, "can't cheat yet");
            }
            sleep(POLL).await;
        }
    };
    let stop = async {
        tokio::select! {
            () = stop => {}
            () = cheat => {}
        }
    };
    Ok(node.run_behind(front, Box::pin(stop)).await?)
}

/// Signs for uploads without taking them, and takes no repairs.
async fn keep_nothing(
    key: &SecretKey,
    service: Service,
    request: request::Kind,
    mut channel: Channel,
) -> Result<(), PeerError> {
    let last = match request {
        request::Kind::Store(offer) => {
            let (epoch, registration) = (Epoch(offer.epoch), RegistrationId(offer.registration));
            let statement =
                Statement::Stored { epoch, registration, blob: wire::blob_id(&offer.blob_id)? };
            let signature = key.sign(committee(&service).await?.domain(), &statement);
            channel.send_response(no_shards(&offer.hashes)).await?;
            response::Kind::Acknowledgement(signature.to_bytes().to_vec().into())
        }
        request::Kind::Repair(offer) => {
            channel.send_response(no_shards(&offer.hashes)).await?;
            response::Kind::Done(wire::Empty {})
        }
        request => {
            service.serve(request, channel).await;
            return Ok(());
        }
    };
    channel.send_response(last).await
}

impl Cheater<'_> {
    /// Returns the node's status once `condition` holds for it.
    async fn status_when(&self, condition: impl Fn(&NodeStatus) -> bool) -> NodeStatus {
        loop {
            match self.store.status().await {
                Ok(status) if condition(&status) => return status,
                _ => sleep(POLL).await,
            }
        }
    }

    async fn heal_until(&self, condition: impl Fn(&NodeStatus) -> bool) {
        tokio::select! {
            () = Box::pin(self.healer.clone().run()) => {}
            _ = self.status_when(condition) => {}
        }
    }

    async fn drop_where(&self, is_dropped: impl Fn(Epoch) -> bool) -> Result<(), NodeError> {
        let blobs = self.store.certified_blobs().await?.into_iter();
        self.store
            .remove(blobs.filter(|(.., end)| is_dropped(*end)).map(|(id, ..)| id).collect())
            .await
    }

    /// Lets the node heal while it knows its sample, and drops what it has got afterwards.
    async fn fetch_when_challenged(&self) -> Result<(), NodeError> {
        let knows_sample =
            |status: &NodeStatus| matches!(&*status.challenge, "lacking" | "proving");
        let has_kept = |status: &NodeStatus| status.challenge == "none" && status.blobs > 0;
        if has_kept(&self.status_when(|status| knows_sample(status) || has_kept(status)).await) {
            return self.drop_where(|_| true).await;
        }
        self.heal_until(|status| !knows_sample(status)).await;
        Ok(())
    }

    /// Drops everything, unless a round is near. Then it fetches everything, and keeps that through the round.
    async fn fetch_before_round(&self) -> Result<(), NodeError> {
        let status = self.status_when(|_| true).await;
        let Some(start) = status.next_round.filter(|start| *start <= status.time + PREFETCH_LEAD)
        else {
            return self.drop_where(|_| true).await;
        };
        self.store.queue_all().await?;
        self.heal_until(|status| status.backlog == 0 || status.next_round != Some(start)).await;
        let marker: PathBuf = self.folder.path().join(PREFETCHED);
        let _ = fs::write(marker, start.to_string());
        self.status_when(|status| status.next_round != Some(start)).await;
        self.drop_where(|_| true).await
    }

    async fn drop_ending(&self) -> Result<(), NodeError> {
        let epoch = self.store.epoch();
        self.drop_where(|end| end.0 <= epoch.0.saturating_add(1)).await
    }

    /// Drops whole blobs, which is the hardest to catch. `dropped` has the size and the end of each so far.
    async fn drop_a_tenth(&self, dropped: &mut Vec<(u64, Epoch)>) -> Result<(), NodeError> {
        let (held, epoch) = (self.store.certified_blobs().await?, self.store.epoch());
        dropped.retain(|(_, end)| *end > epoch);
        let mut gone: u64 = dropped.iter().map(|(size, _)| size).sum();
        let total = gone + held.iter().map(|(_, layout, _)| layout.stored_size()).sum::<u64>();
        let mut chosen: Vec<(BlobId, Layout, Epoch)> = held;
        chosen.retain(|(_, layout, _)| {
            let fits = 10 * gone + 5 * layout.stored_size() <= total;
            gone += if fits { layout.stored_size() } else { 0 };
            fits
        });
        self.store.remove(chosen.iter().map(|(id, ..)| *id).collect()).await?;
        dropped.extend(chosen.into_iter().map(|(_, layout, end)| (layout.stored_size(), end)));
        Ok(())
    }

    async fn erase_secondary(&self, erased: &mut HashSet<BlobId>) -> Result<(), NodeError> {
        for (id, ..) in self.store.certified_blobs().await? {
            if !erased.contains(&id) {
                self.store.erase_secondary(id).await?;
                erased.insert(id);
            }
        }
        Ok(())
    }
}
