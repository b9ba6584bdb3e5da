//! Getting a replica onto the shelf: as it is from its holder, or sealed anew from any copy of its segment.

use std::sync::Arc;

use floe_chain::insurance::{FileState, Replica, Unsealer};
use floe_codec::seal::Word;
use floe_p2p::{PeerError, compute};
use floe_proto::{PeerKey, wire};
use rand::seq::{IteratorRandom as _, SliceRandom as _};

use super::{book::Book, shelf::Name, stock::Failure};
use crate::context::Context;

/// The members that are asked where a provider without a seat is.
const GUIDES: usize = 3;

pub(super) async fn run(context: &Context, book: &Book, replica: Replica) -> Result<(), Failure> {
    let root = replica.claim.data_root.unwrap_or_default();
    let delivered = context.sectors.inbox().get(&root).map(|(words, _)| words.clone());
    if let Some(data) = delivered {
        // Its owner can send it again, and it would otherwise be tried without a pause.
        return seal(context, &replica, data)
            .await
            .inspect_err(|_| drop(context.sectors.inbox().remove(&root)));
    }
    let chain = &context.view.chain;
    let Some(file) =
        chain.insured_file(replica.file).await?.filter(|file| file.state == FileState::Insured)
    else {
        return Ok(());
    };
    let segment = file.segment_of(replica.id);
    let mut sources = chain.replicas(file.replicas(segment..segment + 1).collect()).await?;
    sources.shuffle(&mut rand::rng());
    sources.sort_by_key(|source| (source.id != replica.id, !book.owns(source.sector)));

    let mut unsealer = Unsealer::default();
    for source in sources {
        let sealed = match fetch(context, book, &source, &replica).await {
            Ok(sealed) => sealed,
            Err(error) => {
                tracing::debug!(replica = %source.id, %error, "can't get a replica");
                continue;
            }
        };
        let Some((data, sealed)) = unsealer.unseal(&source, sealed).await else { continue };
        if source.id == replica.id {
            let (shelf, name) = (context.sectors.shelf.clone(), Name::of(&replica));
            compute(move || shelf.put(name, &sealed)).await?;
            context.tally.replicas_copied.inc();
        } else {
            seal(context, &replica, data.clone()).await?;
        }
        unsealer.refute(&context.account, &data).await;
        return Ok(());
    }
    Err("no provider hands over a true copy".into())
}

async fn seal(context: &Context, replica: &Replica, data: Arc<Vec<Word>>) -> Result<(), Failure> {
    let (shelf, name, seal) =
        (context.sectors.shelf.clone(), Name::of(replica), replica.claim.seal(0));
    compute(move || shelf.put(name, &seal.seal(data.to_vec()))).await?;
    context.tally.replicas_sealed.inc();
    Ok(())
}

/// The words of `source`, unchecked, for the sake of `own`.
async fn fetch(
    context: &Context,
    book: &Book,
    source: &Replica,
    own: &Replica,
) -> Result<Vec<Word>, Failure> {
    let (shelf, name) = (context.sectors.shelf.clone(), Name::of(source));
    if shelf.has(name) || book.owns(source.sector) {
        return Ok(compute(move || shelf.open(name)?.all())
            .await
            .ok_or("it is not on the shelf")?);
    }
    let holder = context.view.chain.sector(source.sector.ok_or("no sector has it")?).await?.peer;
    let wanted = wire::ReplicaRequest { replica: source.id.0, own: own.id.0 };
    reach(context, holder).await?;
    Ok(context.network.fetch_replica(holder.peer_id(), wanted, source.claim.size()).await?)
}

/// A node looks only for members by itself.
async fn reach(context: &Context, peer: PeerKey) -> Result<(), PeerError> {
    let (network, committee) = (&context.network, context.view.committee());
    if !network.is_connected(peer.peer_id())
        && committee.peer_ids().all(|member| member != peer.peer_id())
    {
        let guides = committee
            .peer_ids()
            .filter(|member| network.is_connected(*member))
            .sample(&mut rand::rng(), GUIDES);
        futures::future::join_all(
            guides.into_iter().map(|guide| network.directory(guide, std::slice::from_ref(&peer))),
        )
        .await;
    }
    network.connect(peer.peer_id()).await
}
