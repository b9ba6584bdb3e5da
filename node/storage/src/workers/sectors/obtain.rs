//! Getting a replica onto the disk: as it is from its holder, or sealed anew from any copy of its segment.

use std::sync::Arc;

use floe_chain::insurance::{Replica, Unsealer};
use floe_codec::seal::Word;
use floe_p2p::compute;
use floe_proto::wire;
use rand::seq::SliceRandom as _;

use super::{Provider, SectorError};
use crate::{index::OwnSectors, store::replicas::SealedName, workers::members};

pub(super) async fn run(
    provider: &Provider,
    state: &OwnSectors,
    replica: Replica,
) -> Result<(), SectorError> {
    let root = replica.claim.data_root.unwrap_or_default();
    let delivered = provider.inbox.segments().get(&root).map(|(words, _)| words.clone());
    if let Some(data) = delivered {
        // A segment that fails is dropped, or it would be tried again without a pause. Its owner can resend it.
        return seal(provider, &replica, data)
            .await
            .inspect_err(|_| drop(provider.inbox.segments().remove(&root)));
    }
    let Some(mut sources) = provider.index.copies_of(&replica).await? else { return Ok(()) };
    sources.shuffle(&mut rand::rng());
    sources.sort_by_key(|source| (source.id != replica.id, !state.owns(source.sector)));

    let mut unsealer = Unsealer::default();
    for source in sources {
        let sealed = match fetch(provider, state, &source, &replica).await {
            Ok(sealed) => sealed,
            Err(error) => {
                tracing::debug!(replica = %source.id, %error, "can't get a replica");
                continue;
            }
        };
        let Some((data, sealed)) = unsealer.unseal(&source, sealed).await else { continue };
        if source.id == replica.id {
            let (files, name) = (provider.files.clone(), SealedName::of(&replica));
            compute(move || files.put(name, &sealed)).await?;
            provider.metrics.replicas_copied.inc();
        } else {
            seal(provider, &replica, data.clone()).await?;
        }
        unsealer.refute(&provider.account, &data).await;
        return Ok(());
    }
    Err(SectorError::NoCopy)
}

async fn seal(
    provider: &Provider,
    replica: &Replica,
    data: Arc<Vec<Word>>,
) -> Result<(), SectorError> {
    let (files, name, seal) =
        (provider.files.clone(), SealedName::of(replica), replica.claim.seal(0));
    compute(move || files.put(name, &seal.seal(data.to_vec()))).await?;
    provider.metrics.replicas_sealed.inc();
    Ok(())
}

/// The words of `source`, unchecked. The holder gives them because this node is to keep `own`.
async fn fetch(
    provider: &Provider,
    state: &OwnSectors,
    source: &Replica,
    own: &Replica,
) -> Result<Vec<Word>, SectorError> {
    let (files, name) = (provider.files.clone(), SealedName::of(source));
    if files.has(name) || state.owns(source.sector) {
        return compute(move || files.open(name)?.all()).await.ok_or(SectorError::Missing);
    }
    let holder = provider
        .index
        .sectors(source.sector.into_iter().collect())
        .await?
        .pop()
        .ok_or(SectorError::NoHolder)?
        .peer;
    let wanted = wire::ReplicaRequest { replica: source.id.0, own: own.id.0, ..Default::default() };
    members::reach(&provider.index, &provider.network, holder).await?;
    Ok(provider.network.fetch_replica(holder.peer_id(), wanted, source.claim.size()).await?)
}
