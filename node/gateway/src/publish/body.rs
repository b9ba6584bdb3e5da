//! Taking in a request's body, within a limit on its size and at a lowest rate.

use std::pin::pin;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use floe_codec::{Content, Spool};
use floe_p2p::keep;
use futures::{Stream, StreamExt as _, TryStreamExt as _, stream};
use tokio::time::{Instant, timeout};

use crate::{
    error::{ApiError, Cause},
    min_rate::WaitBudget,
};

const PIECE: usize = 1 << 20;

pub(crate) fn too_large(limit: u64) -> ApiError {
    Cause::BodyTooLarge.because(format_args!("this gateway takes bodies of up to {limit} bytes"))
}

pub(crate) fn limited(
    body: Body,
    limit: u64,
) -> impl Stream<Item = Result<Bytes, ApiError>> + Send {
    let start = (body.into_data_stream(), limit, WaitBudget::FULL);
    stream::try_unfold(start, move |(mut chunks, left, budget)| async move {
        let (asked, next) = (Instant::now(), timeout(budget.0, chunks.next()).await);
        let next = next.map_err(|_| Cause::TooSlow.because("the body comes too slowly"))?;
        let Some(chunk) = next else { return Ok(None) };
        let chunk = chunk.map_err(|_| Cause::Malformed.because("the body was cut short"))?;
        let left = left.checked_sub(chunk.len() as u64).ok_or_else(|| too_large(limit))?;
        let budget = budget.after(asked.elapsed(), chunk.len());
        Ok(Some((chunk, (chunks, left, budget))))
    })
}

pub(crate) async fn collect(
    chunks: impl Stream<Item = Result<Bytes, ApiError>>,
    spool: &Spool,
) -> Result<Content, ApiError> {
    let (mut chunks, mut piece) = (pin!(chunks), BytesMut::new());
    let mut pieces: Vec<Content> = Vec::new();
    loop {
        let chunk = chunks.try_next().await?;
        piece.extend_from_slice(chunk.as_deref().unwrap_or_default());
        if chunk.is_none() || piece.len() >= PIECE {
            pieces.push(keep(spool, Bytes::copy_from_slice(&piece)).await?);
            piece.clear();
        }
        if chunk.is_none() {
            return Ok(pieces.into_iter().collect());
        }
    }
}
