//! The answering side of every exchange.

mod fetch;
mod store;

use std::{fmt, sync::Arc};

use floe_codec::ShardIndex;
use floe_p2p::{Channel, PeerError};
use floe_proto::wire::{self, Malformed, Reason, Refusal, gossip, request, response};

use crate::{context::Context, db::DbError};

/// Why an exchange ended early.
enum Stop {
    Refused(Refusal),
    /// There is nobody left to tell.
    Gone(PeerError),
}

fn refuse(reason: Reason, detail: impl fmt::Display) -> Stop {
    Stop::Refused(Refusal::new(reason, detail))
}

impl From<PeerError> for Stop {
    fn from(error: PeerError) -> Self {
        match error {
            PeerError::TooLarge => refuse(Reason::BadRequest, "the frame is too large"),
            PeerError::Malformed(error) => error.into(),
            error => Self::Gone(error),
        }
    }
}

impl From<Malformed> for Stop {
    fn from(error: Malformed) -> Self {
        refuse(Reason::BadRequest, error)
    }
}

impl From<DbError> for Stop {
    fn from(error: DbError) -> Self {
        tracing::error!(%error, "the database failed");
        refuse(Reason::Failed, "its database failed")
    }
}

/// Cuts `shards` into batches of about `batch_bytes`, at `each` bytes a shard.
fn batches(
    shards: &[ShardIndex],
    each: usize,
    batch_bytes: usize,
) -> impl Iterator<Item = &[ShardIndex]> {
    shards.chunks((batch_bytes / each).max(1))
}

/// Answers requests for a running node.
#[derive(Clone)]
pub struct Service(pub(crate) Arc<Context>);

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").finish_non_exhaustive()
    }
}

impl Service {
    /// Carries out the exchange that `request` has opened on `channel`.
    pub async fn serve(self, request: request::Kind, mut channel: Channel) {
        let kind = name(&request);
        let result = self.answer(request, &mut channel).await;
        self.end(kind, result, &mut channel).await;
    }

    /// Reads the request of a new channel, or refuses it.
    pub(crate) async fn read_request(&self, channel: &mut Channel) -> Option<request::Kind> {
        match channel.receive_request().await {
            Ok(request) => return Some(request),
            Err(error) => self.end("unreadable", Err(error.into()), channel).await,
        }
        None
    }

    async fn end(
        &self,
        kind: &'static str,
        result: Result<response::Kind, Stop>,
        channel: &mut Channel,
    ) {
        let (outcome, last) = match result {
            Ok(last) => ("done", Some(last)),
            Err(Stop::Refused(refusal)) => {
                tracing::debug!(kind, %refusal, "refused a request");
                ("refused", Some(response::Kind::Refusal(refusal)))
            }
            Err(Stop::Gone(error)) => {
                tracing::debug!(kind, %error, "the peer has gone");
                ("abandoned", None)
            }
        };
        self.0.metrics.count_request(kind, outcome);
        if let Some(last) = last {
            let _ = channel.send_response(last).await;
        }
    }

    /// Does all of an exchange but send its last response.
    async fn answer(
        &self,
        request: request::Kind,
        channel: &mut Channel,
    ) -> Result<response::Kind, Stop> {
        let context = &self.0;
        let done = response::Kind::Done(wire::Empty {});
        Ok(match request {
            request::Kind::Directory(_) => response::Kind::Directory(context.directory().await),
            request::Kind::Health(_) => response::Kind::Health(context.health().await?),
            request::Kind::Store(offer) => {
                let signature = store::receive(context, offer, channel).await?;
                response::Kind::Acknowledgement(signature.to_bytes().to_vec().into())
            }
            request::Kind::Fetch(wanted) => {
                fetch::send_slivers(context, wanted, channel).await?;
                done
            }
            request::Kind::Holdings(id) => {
                let holding = context.store.holding(wire::blob_id(&id)?).await?;
                let whole: Vec<ShardIndex> =
                    holding.into_iter().flat_map(|held| held.whole).collect();
                response::Kind::Shards(wire::shard_set_bytes(
                    context.view.committee().shards(),
                    &whole,
                ))
            }
            request::Kind::Certificate(certificate) => {
                crate::gossip::accept(context, certificate.clone()).await.map_err(Stop::Refused)?;
                let kind = Some(gossip::Kind::Certificate(certificate));
                context.network.publish(wire::Gossip { kind }).await;
                done
            }
        })
    }
}

fn name(request: &request::Kind) -> &'static str {
    match request {
        request::Kind::Directory(_) => "directory",
        request::Kind::Health(_) => "health",
        request::Kind::Store(_) => "store",
        request::Kind::Fetch(_) => "fetch",
        request::Kind::Holdings(_) => "holdings",
        request::Kind::Certificate(_) => "certificate",
    }
}
