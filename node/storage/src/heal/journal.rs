//! Comparing the chain's certified blobs with the disk: each as it comes, and all now and then.

use std::{sync::Arc, time::Duration};

use floe_chain::{BlobState, BlobStatus};
use floe_codec::BlobId;
use tokio::time::Instant;

use super::Setback;
use crate::{context::Context, db::DbError, workers};

/// The time from one comparison of everything to the next.
const PERIOD: Duration = Duration::from_secs(3600);

pub(crate) async fn follow(context: Arc<Context>) {
    let mut clock = context.view.clock();
    // Everything is compared again when the node's shards change, or its database has lost data.
    let grounds =
        || (context.view.own_shards(&context.view.committee()).to_vec(), context.store.losses());
    let (mut cursor, mut compared) = (0, (Instant::now(), grounds()));
    while clock.changed().await.is_ok() {
        let Some(now) = *clock.borrow() else { continue };
        if compared.0.elapsed() > PERIOD || compared.1 != grounds() {
            (cursor, compared) = (0, (Instant::now(), grounds()));
        }
        // A reorganisation can shorten the journal.
        cursor = now.journal_len.min(cursor);
        if let Err(setback) = catch_up(&context, &mut cursor, now.journal_len).await {
            context.tally.note_error(format_args!("can't look for blobs to heal: {setback}"));
        }
        workers::set_backlog(now.journal_len - cursor);
    }
}

async fn catch_up(context: &Context, cursor: &mut u64, end: u64) -> Result<(), Setback> {
    while *cursor < end {
        workers::set_backlog(end - *cursor);
        let mut page = context.view.journal(*cursor).await?;
        if page.is_empty() {
            break;
        }
        page.truncate(usize::try_from(end - *cursor).unwrap_or(usize::MAX));
        queue_lacking(context, &page, true).await?;
        *cursor += page.len() as u64;
    }
    Ok(())
}

/// Queues the certified blobs of a page that the node lacks.
pub(crate) async fn queue_lacking(
    context: &Context,
    page: &[(BlobId, BlobStatus)],
    afresh: bool,
) -> Result<(), DbError> {
    let certified = page.iter().filter(|(_, status)| status.state == BlobState::Certified);
    let (ids, committee) = (certified.map(|(id, _)| *id).collect(), context.view.committee());
    context.store.queue_lacking(ids, context.view.own_shards(&committee), afresh).await
}
