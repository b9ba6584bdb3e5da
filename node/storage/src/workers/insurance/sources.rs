//! Getting a segment's data: from any replica of it, or else from half of the file's other segments.

use std::{collections::BTreeMap, time::Duration};

use floe_chain::insurance::{AllocatedFile, ReplicaId, SectorId};
use floe_codec::{
    Content, Spool,
    seal::{self, Tree},
};
use floe_p2p::compute;
use floe_proto::{PeerKey, wire};
use futures::{StreamExt as _, stream::FuturesUnordered};
use rand::seq::SliceRandom as _;
use tokio::{sync::OwnedSemaphorePermit, time::timeout};

use super::{
    InsuranceDriver, View,
    peers::{Slot, retry},
};
use crate::{store::replicas::SealedName, workers::sectors::SectorError};

/// The next source is asked too once one has taken this long, and a second more for each MiB.
const HEDGE_DELAY: Duration = Duration::from_secs(3);

/// Many segments may be on their way at once, so all but small ones go to temporary files.
pub(crate) fn small_spool() -> Spool {
    Spool::with_memory(256 << 10)
}

/// A segment that has been checked against its root.
pub(super) struct Segment {
    pub(super) data: Content,
    /// The replica that it has come from, with the sealed words.
    pub(super) source: Option<(ReplicaId, Content)>,
    /// While it is held, fewer segments are fetched from that replica's provider.
    _slot: Option<OwnedSemaphorePermit>,
}

impl From<Content> for Segment {
    fn from(data: Content) -> Self {
        Self { data, source: None, _slot: None }
    }
}

impl InsuranceDriver {
    async fn fetch_copy(
        &self,
        view: &View,
        (replica, peer): (ReplicaId, PeerKey),
        own: ReplicaId,
    ) -> Result<Segment, SectorError> {
        let claim = view.claim(replica).ok_or(SectorError::NoHolder)?;
        let slot = self.state.peers.slot(peer, Slot::Download).await;
        let sealed = if peer == self.peer {
            let (files, [name, _]) = (self.files.clone(), SealedName::pair(replica, &claim));
            compute(move || files.open(name).map(|sealed| sealed.into_content()))
                .await
                .ok_or(SectorError::Missing)??
        } else {
            let (wanted, spool) = (
                wire::ReplicaRequest { replica: replica.0, own: own.0, ..Default::default() },
                small_spool(),
            );
            self.unless_down(
                peer,
                retry(|| {
                    self.network.fetch_replica_content(peer.peer_id(), wanted, claim.size(), &spool)
                }),
            )
            .await?
        };
        let _room = self.state.limits.reserve(claim.size().min(64 << 20)).await;
        compute(move || {
            let data = claim.seal(0).unseal_content(&sealed, &small_spool())?;
            let is_true = Some(Tree::of_content(&data)?.root()) == claim.data_root;
            is_true
                .then_some(Segment { data, source: Some((replica, sealed)), _slot: Some(slot) })
                .ok_or(SectorError::Damaged)
        })
        .await
    }

    /// Gets a segment from the node's own replicas of it, or from those in `holders`. Providers hand them over because of
    /// the replica `own`. Its sealed words are preferred, since those need no sealing.
    pub(super) async fn fetch_from(
        &self,
        view: &View,
        file: &AllocatedFile,
        segment: u8,
        holders: Vec<(ReplicaId, SectorId)>,
        own: ReplicaId,
    ) -> Option<Segment> {
        let remote = holders
            .into_iter()
            .filter_map(|(replica, sector)| Some((replica, view.peer_of(sector)?)));
        let mut sources = Vec::from_iter(remote.filter(|(_, peer)| *peer != self.peer));
        sources.extend(
            file.replicas(segment..segment + 1)
                .filter(|copy| self.files.has_replica(*copy))
                .map(|copy| (copy, self.peer)),
        );
        sources.shuffle(&mut rand::rng());
        sources.sort_by_key(|(replica, peer)| {
            (
                *peer != self.peer && !self.network.is_connected(peer.peer_id()),
                *replica != own,
                *peer != self.peer,
            )
        });
        let (mut sources, mut running) = (sources.into_iter(), FuturesUnordered::new());
        let delay = HEDGE_DELAY + Duration::from_secs(file.segment_size >> 20);
        loop {
            running.extend(sources.next().map(|source| self.fetch_copy(view, source, own)));
            match timeout(delay, running.next()).await {
                Ok(Some(Ok(found))) => return Some(found),
                Ok(Some(Err(error))) => {
                    tracing::debug!(file = %file.id, segment, %error, "can't get a replica")
                }
                Ok(None) => return None,
                Err(_) => {}
            }
        }
    }

    /// Gets a segment of an insured file, and rebuilds it if no provider hands it over.
    pub(super) async fn fetch_segment(
        &self,
        view: &View,
        file: &AllocatedFile,
        segment: u8,
        own: ReplicaId,
    ) -> Result<Segment, SectorError> {
        let holders = |segment: u8| file.holders(segment, view.round(), &view.table.sectors);
        if let Some(found) = self.fetch_from(view, file, segment, holders(segment), own).await {
            return Ok(found);
        }
        let (count, mut found) = (file.roots.len(), BTreeMap::<usize, Content>::new());
        for other in file.segments().filter(|other| *other != segment) {
            if found.len() < count / 2
                && let Some(copy) = self.fetch_from(view, file, other, holders(other), own).await
            {
                found.insert(other.into(), copy.data);
            }
        }
        let root = file.roots[usize::from(segment)];
        compute(move || {
            let data = seal::restore_segment(segment.into(), count, &found, &small_spool())?
                .ok_or(SectorError::NoCopy)?;
            // An owner may have committed to segments that are not the code of any file.
            (Tree::of_content(&data)?.root() == root)
                .then(|| data.into())
                .ok_or(SectorError::NoCopy)
        })
        .await
    }
}
