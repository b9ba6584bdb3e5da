//! Watching the chain: extending the blobs that are needed before they expire, and saying how long the coins last.

use std::{collections::HashSet, sync::Arc, time::Duration};

use floe_chain::{BlobState, EpochState, Registration};
use floe_codec::BlobId;
use floe_light::Client;
use floe_proto::{Epoch, U256};
use tokio::time::{Instant, sleep};

use crate::{
    Role,
    error::{Error, ErrorKind, Result},
    flush::outbox,
    folder::numbered_files,
    index::{
        Rows as _, Transaction, View, key,
        records::{Blob, Obsolete, Pack},
        state::{Forecast, State},
    },
    status::bill,
    store::{POLL_INTERVAL, Store},
};

/// How often the blobs are looked up although neither they nor the epoch have changed.
const SURVEY_INTERVAL: Duration = Duration::from_secs(600);

/// The term that blobs get.
pub(crate) async fn term(store: &Store) -> Result<u32> {
    Ok(store.settings.epochs.min(store.client.chain()?.parameters().await?.max_epochs))
}

/// The wallet's own registration of each blob.
pub(crate) async fn registrations(
    client: &Client,
    blobs: &[BlobId],
) -> Result<Vec<Option<Registration>>> {
    let (chain, wallet) = (client.chain()?, client.account()?.address());
    let mut all: Vec<Option<Registration>> = Vec::new();
    for batch in blobs.chunks(chain.rules().await?.max_batch) {
        all.extend(
            chain.latest_registrations(wallet, batch).await?.iter().map(|seen| seen.registration),
        );
    }
    Ok(all)
}

/// The blobs that have been certified and that an index needs, be it the folder's or the one on the network.
pub(crate) fn needed_blobs(view: &View) -> Result<Vec<Blob>> {
    let state: State = view.get(&key::state())?.unwrap_or_default();
    let packs = view.all::<Pack>(&[key::PACK])?.into_iter().map(|(_, pack)| pack.blob);
    let index =
        state.published.blobs().chain(state.pending.iter().flat_map(|pending| pending.blobs()));
    let retired = view.all::<Obsolete>(&[key::OBSOLETE])?.into_iter().map(|(_, retired)| retired);
    let retired = retired
        .filter(|retired| retired.generation > state.published.generation)
        .map(|retired| retired.blob);
    let mut seen = HashSet::<BlobId>::from_iter(
        view.all::<Blob>(&[key::OUTBOX])?.iter().map(|(_, blob)| blob.id()),
    );
    Ok(packs.chain(index.cloned()).chain(retired).filter(|blob| seen.insert(blob.id())).collect())
}

/// Reads the name again and again. That is how a writer learns of a claim in time to object.
pub(crate) async fn watch_name(store: Arc<Store>) {
    loop {
        if store.role() != Role::Fenced
            && store.index.state().published.id().is_some()
            && let Err(error) = store.check_name().await
        {
            tracing::debug!(%error, "can't check the name");
        }
        sleep(POLL_INTERVAL).await;
    }
}

/// Surveys the blobs in each epoch, and after they have changed. A server that has stored nothing leaves the chain alone.
pub(crate) async fn run(store: Arc<Store>) {
    drop(store.index.watch().wait_for(|state| state.totals.next_pack > 0).await);
    let mut last: Option<(Epoch, u64, Instant)> = None;
    loop {
        let (mut pause, generation) = (POLL_INTERVAL, store.index.state().published.generation);
        match clock(&store.client).await {
            Ok((clock, epoch_length)) => {
                // Looking up many blobs takes many calls, so a large store does it less often for a mere flush.
                let least =
                    POLL_INTERVAL * (store.index.state().totals.bytes >> 32).min(150) as u32;
                let is_current = last.is_some_and(|(epoch, seen, at)| {
                    epoch == clock.epoch
                        && at.elapsed() < if seen == generation { SURVEY_INTERVAL } else { least }
                });
                if !is_current {
                    last = survey(&store).await.then(|| (clock.epoch, generation, Instant::now()));
                }
                pause = pause.min(epoch_length / 4).max(Duration::from_millis(250));
            }
            Err(error) => {
                last = None;
                report(&store, Err(error));
            }
        }
        sleep(pause).await;
    }
}

async fn clock(client: &Client) -> Result<(EpochState, Duration)> {
    let chain = client.chain()?;
    Ok((chain.clock().await?, chain.parameters().await?.epoch_length))
}

fn report(store: &Store, outcome: Result<()>) {
    let error = outcome.err();
    store.health.send_if_modified(|health| {
        let is_new = health.renewal != error;
        error
            .iter()
            .filter(|_| is_new)
            .for_each(|error| tracing::warn!(%error, "can't renew, and will try again"));
        health.renewal = error;
        is_new
    });
}

/// Extends the blobs that have half of their term left, and updates the forecast. Returns whether that has worked.
pub(crate) async fn survey(store: &Store) -> bool {
    let _lock = store.survey_lock.lock().await;
    let outcome = Box::pin(try_survey(store)).await;
    let is_ok = outcome.is_ok();
    report(store, outcome);
    is_ok
}

async fn try_survey(store: &Store) -> Result<()> {
    let (client, blobs) = (&store.client, store.index.read(needed_blobs).await?);
    let ((clock, epoch_length), term) = (clock(client).await?, term(store).await?);
    let ids = Vec::from_iter(blobs.iter().map(Blob::id));
    let look_up = async || {
        let all = registrations(client, &ids).await?.into_iter().flatten();
        Ok::<_, Error>(Vec::from_iter(all.filter(|own| own.state == BlobState::Certified)))
    };
    let mut live = look_up().await?;
    live.sort_by_key(|own| own.end_epoch);
    let mut renewed: Result<()> = Ok(());
    let due = live
        .partition_point(|own| own.end_epoch.0 <= clock.epoch.0.saturating_add(term.div_ceil(2)));
    if due > 0 {
        renewed = extend(client, &live[..due], clock.epoch, term).await;
        live = look_up().await?;
    }

    let balance = client.chain()?.balance(client.account()?.address()).await?;
    let first_end = live.iter().map(|own| own.end_epoch).min();
    let stored_size: u64 = live.iter().map(|own| bill(store.shards, own.length)).sum();
    // The balance is counted from the first expiry on, although some blobs are paid for beyond that.
    let epochs: u32 =
        balance.checked_div(clock.cost(stored_size, 1)).unwrap_or(U256::MAX).saturating_to();
    let start_of = |epoch: Epoch| clock.start_of(epoch, epoch_length);
    let mut forecast = Forecast {
        first_expiry_epoch: first_end.map(|end| end.0),
        first_expiry: first_end.map(start_of),
        funded_until: first_end.map(|end| start_of(Epoch(end.0.saturating_add(epochs)))),
        balance: Some(balance.to_string()),
        lost_blobs: 0,
    };
    let mut lost = HashSet::<BlobId>::from_iter(ids.iter().copied());
    live.iter().for_each(|own| _ = lost.remove(&own.blob));
    if !lost.is_empty() {
        if lost.len() as u64 != store.index.state().forecast.lost_blobs {
            // The RPC server may only have been behind, and mending costs coins.
            sleep(POLL_INTERVAL).await;
            look_up().await?.iter().for_each(|own| _ = lost.remove(&own.blob));
        }
        // A flush may have replaced and deleted some of them meanwhile.
        let needed = store.index.read(needed_blobs).await?;
        lost = needed.iter().map(Blob::id).filter(|id| lost.contains(id)).collect();
    }
    let cached = if lost.is_empty() { Vec::new() } else { numbered_files(&store.folder.packs())? };
    forecast.lost_blobs = lost.len() as u64;
    let note = move |transaction: &mut Transaction<'_>| {
        let state = &mut transaction.state;
        let is_writer = Role::of(state) == Role::Writer;
        if forecast.lost_blobs > state.forecast.lost_blobs && is_writer {
            tracing::error!(
                blobs = forecast.lost_blobs,
                "blobs that are needed have expired or were deleted"
            );
        }
        state.needs_checkpoint |= state.published.blobs().any(|blob| lost.contains(&blob.id()));
        state.forecast = forecast;
        // A lost pack whose file is still here is stored again.
        for number in cached.into_iter().map(|(number, _)| number as u32).filter(|_| is_writer) {
            if let Some(pack) = transaction
                .get::<Pack>(&key::pack(number))?
                .filter(|pack| lost.contains(&pack.blob.id()))
            {
                outbox::add(transaction, number, &pack.blob)?;
            }
        }
        Ok::<(), Error>(())
    };
    store.index.write(note).await.and(renewed)
}

/// Extends registrations, which are in the order of their ends, to the full term. A wallet that can't pay for that buys
/// one epoch at a time, so that no blob expires while another is paid for far ahead.
async fn extend(client: &Client, due: &[Registration], now: Epoch, term: u32) -> Result<()> {
    let (end, wallet) = (Epoch(now.0.saturating_add(term)), client.account()?.address());
    let cost = client.quote_extension(due, end).await?;
    if client.chain()?.balance(wallet).await? / U256::from(2) >= cost {
        match client.extend_to(due, end).await.map_err(Error::from) {
            Err(error) if error.kind == ErrorKind::InsufficientFunds => {}
            outcome => return outcome.map(drop),
        }
    }
    // Two epochs to spare leave time for full blocks. With less in the wallet, the last one is bought alone.
    let mut outcome: Result<()> = Ok(());
    for end in [2, 3].map(|epochs: u32| Epoch(now.0.saturating_add(epochs.min(term)))) {
        let current =
            registrations(client, &Vec::from_iter(due.iter().map(|own| own.blob))).await?;
        let mut short = Vec::from_iter(
            current
                .into_iter()
                .flatten()
                .filter(|own| own.state == BlobState::Certified && own.end_epoch < end),
        );
        short.sort_by_key(|own| own.end_epoch);
        outcome = outcome.and(client.extend_to(&short, end).await.map(drop).map_err(Error::from));
    }
    outcome
}
