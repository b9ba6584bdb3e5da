//! The answering side of every exchange.

mod accusation;
mod audit;
mod audit_limiter;
mod evidence;
mod fetch;
mod insurance;
pub(crate) mod listener;
mod quotas;
mod replicas;
mod rounds;
mod store;

use std::{fmt, sync::Arc};

use floe_chain::{BlobState, ChainError};
use floe_codec::{BlobId, ShardIndex};
use floe_p2p::{Channel, Network, PeerError, Permit, Requester};
use floe_proto::{
    Address, Committee, Epoch, Identity, PeerId, PeerKey, SecretKey, Signature,
    wire::{self, Malformed, Reason, Refusal, gossip, request, response},
};

use tracing::Instrument as _;

pub(crate) use self::audit_limiter::AuditRateLimiter;
use self::quotas::PeerQuota;
use crate::{
    index::{BlobRecord, ChainHealth, Index},
    runtime::Metrics,
    store::{DbError, Store, replicas::ReplicaStore},
    workers::{
        self, challenge::ChallengeState, insurance::InsuranceDriver, members, sectors::SegmentInbox,
    },
};

/// What the service answers from. All exchanges share it.
pub(crate) struct Backend {
    pub(crate) index: Arc<Index>,
    pub(crate) store: Store,
    pub(crate) replicas: Arc<ReplicaStore>,
    pub(crate) segments: Arc<SegmentInbox>,
    pub(crate) challenges: Arc<ChallengeState>,
    pub(crate) insurance: Arc<InsuranceDriver>,
    pub(crate) network: Network,
    pub(crate) identity: Identity,
    pub(crate) key: SecretKey,
    /// The address of the gas wallet, which the node's sectors name.
    pub(crate) gas_wallet: Address,
    pub(crate) audits: AuditRateLimiter,
    pub(crate) losses: Arc<workers::heal::Losses>,
    pub(crate) metrics: Arc<Metrics>,
}

impl Backend {
    pub(crate) async fn health(&self) -> Result<wire::Health, DbError> {
        let committee = self.index.committee();
        let connected = committee.peer_ids().filter(|peer| self.network.is_connected(*peer));
        let peers = self.network.records(connected.collect()).await.len() as u32;
        Ok(wire::Health {
            epoch: committee.epoch().0,
            shards: self.index.own_shards(&committee).len() as u32,
            blobs: self.store.blob_count().await?,
            peers,
            chain_reachable: self.index.health() == ChainHealth::Current,
            chain_stale: self.index.health() == ChainHealth::Stale,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            backlog: self.store.backlog().await?,
            disk_full: self.store.is_full().await?,
            rounds: self.challenges.history(),
        })
    }

    /// The record and the length of a blob that must be certified. If the index says that it is not, the
    /// index first catches up with the chain, once for all requests that are waiting.
    async fn certified(&self, id: BlobId) -> Result<(BlobRecord, u64), Stop> {
        let is_decided =
            |record: &BlobRecord| matches!(record.state, BlobState::Certified | BlobState::Invalid);
        let mut record = self.index.blob(id).await.ok().flatten();
        if !record.as_ref().is_some_and(is_decided) || !self.index.is_fresh() {
            if !self.index.sync().await {
                return Err(refuse(Reason::TryAgain, "it can't reach the chain"));
            }
            record = self.index.blob(id).await?;
        }
        record.map_or(Ok(()), refuse_invalid)?;
        let certified = record.filter(|record| record.state == BlobState::Certified);
        let found = certified.and_then(|record| Some((record, record.live?.length)));
        found.ok_or_else(|| refuse(Reason::NotFound, "the blob is not certified"))
    }
}

/// Why an exchange ended early.
enum Stop {
    Refused(Refusal),
    Db(DbError),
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

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<DbError> for Stop {
    fn from(error: DbError) -> Self {
        Self::Db(error)
    }
}

fn no_chain(_: ChainError) -> Stop {
    refuse(Reason::TryAgain, "it can't reach the chain")
}

/// Refuses a blob that is marked invalid, with a pointer to the evidence.
fn refuse_invalid(record: BlobRecord) -> Result<(), Stop> {
    let Some(evidence_block) = record.evidence_block else { return Ok(()) };
    let detail = format_args!("the blob was marked invalid in block {evidence_block}");
    Err(Stop::Refused(Refusal { evidence_block, ..Refusal::new(Reason::Invalid, detail) }))
}

/// The committee of the epoch that a peer wants a signature for. The chain was just seen in `seen`.
async fn committee_in(
    backend: &Backend,
    wanted: Epoch,
    seen: Epoch,
) -> Result<Arc<Committee>, Stop> {
    if seen < wanted {
        return Err(Stop::Refused(Refusal::behind()));
    }
    let committee = backend.index.catch_up(seen).await.map_err(no_chain)?;
    if committee.epoch() != wanted {
        return Err(refuse(
            Reason::WrongEpoch,
            format_args!("it is in epoch {}", committee.epoch()),
        ));
    } else if !backend.index.is_confirmed(&committee).await.map_err(no_chain)? {
        // The node may also have missed a reorganisation.
        backend.index.expect_change();
        return Err(Stop::Refused(Refusal::behind()));
    }
    Ok(committee)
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
pub struct Service {
    backend: Arc<Backend>,
    quota: Arc<PeerQuota>,
    asker: PeerId,
    requester: Requester,
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").finish_non_exhaustive()
    }
}

impl Service {
    /// Carries out the exchange that `request` has opened on `channel`.
    pub async fn serve(self, request: request::Kind, mut channel: Channel) {
        let kind = name(&request);
        let blob = blob_of(&request).map(tracing::field::display);
        let span = tracing::info_span!("request", kind, peer = %self.asker, blob);
        let exchange = async {
            let result = self.answer(request, &mut channel).await;
            self.end(kind, result, &mut channel).await;
        };
        exchange.instrument(span).await;
    }

    /// Whether the asker is a member of the committee.
    pub fn is_asked_by_member(&self) -> bool {
        self.quota.is_member
    }

    /// Waits for room to hold `bytes` in memory.
    async fn reserve(&self, bytes: usize) -> Permit {
        self.quota.memory.reserve(&self.requester, bytes).await
    }

    /// Reads the request of a new channel, or refuses it.
    async fn read_request(&self, channel: &mut Channel) -> Option<request::Kind> {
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
            Err(Stop::Db(error)) => {
                self.backend.metrics.note_error(format_args!("refused a {kind} request: {error}"));
                let refusal = match error {
                    DbError::Full => Refusal::new(Reason::Full, "its disk is full"),
                    _ => Refusal::new(Reason::Failed, "its database failed"),
                };
                ("refused", Some(response::Kind::Refusal(refusal)))
            }
            Err(Stop::Gone(error)) => {
                tracing::debug!(kind, %error, "the peer has gone");
                ("abandoned", None)
            }
        };
        self.backend.metrics.requests.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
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
        let backend = &self.backend;
        let signed = |signature: Signature| {
            response::Kind::Acknowledgement(signature.to_bytes().to_vec().into())
        };
        let done = response::Kind::Done(wire::Empty {});
        Ok(match request {
            request::Kind::Directory(lookup) => {
                let keys = lookup.peer_keys.iter().take(Committee::MAX_MEMBERS);
                let others =
                    keys.filter_map(|key| Some(PeerKey(key[..].try_into().ok()?).peer_id()));
                response::Kind::Directory(
                    members::directory(&backend.index, &backend.network, others.collect()).await,
                )
            }
            request::Kind::Health(_) => response::Kind::Health(backend.health().await?),
            request::Kind::Store(offer) => signed(store::receive(self, offer, channel).await?),
            request::Kind::Confirm(batch) => signed(store::confirm(backend, &batch).await?),
            request::Kind::Repair(offer) => {
                store::repair(self, offer, channel).await.map(|()| done)?
            }
            request::Kind::Segment(id) => {
                match backend.index.committee_checks_insurance().await.map_err(no_chain)? {
                    true => Box::pin(insurance::take(self, id, channel)).await.map(|()| done)?,
                    false => replicas::take(self, id, channel).await.map(|()| done)?,
                }
            }
            request::Kind::Replica(wanted) => {
                match backend.index.committee_checks_insurance().await.map_err(no_chain)? {
                    true => {
                        Box::pin(insurance::send(self, wanted, channel)).await.map(|()| done)?
                    }
                    false => replicas::send(self, wanted, channel).await.map(|()| done)?,
                }
            }
            request::Kind::Assignment(asked) => {
                response::Kind::ReplicaStatus(Box::pin(insurance::status(self, asked)).await?)
            }
            request::Kind::Prove(asked) => {
                Box::pin(insurance::prove(self, asked, channel)).await.map(|()| done)?
            }
            request::Kind::Report(agenda) => {
                response::Kind::Report(Box::pin(insurance::report(self, agenda)).await?)
            }
            request::Kind::Proposal(proposal) => {
                signed(Box::pin(insurance::sign(self, proposal, channel)).await?)
            }
            request::Kind::Audit(_) => response::Kind::Audited(audit::answer(self, channel).await?),
            request::Kind::Accusation(claim) => {
                signed(accusation::attest(self, claim, channel).await?)
            }
            request::Kind::Evidence(offer) => {
                signed(evidence::witness(self, offer, channel).await?)
            }
            request::Kind::CoinShares(sent) => {
                response::Kind::Coin(rounds::coin(self, sent).await?)
            }
            request::Kind::Commitment(sent) => {
                rounds::record(self, sent, channel).await.map(|()| done)?
            }
            request::Kind::Opening(sent) => signed(rounds::witness(self, sent, channel).await?),
            request::Kind::Results(sent) => rounds::pool_results(self, sent).await?,
            request::Kind::Notice(hash) => {
                let known = backend
                    .challenges
                    .payloads
                    .borrow()
                    .get(&hash[..])
                    .filter(|_| self.quota.is_member)
                    .cloned();
                response::Kind::Notice(
                    known.ok_or_else(|| refuse(Reason::NotFound, "it has no such notice"))?,
                )
            }
            request::Kind::Fetch(wanted) => {
                fetch::send_slivers(self, wanted, channel).await?;
                done
            }
            request::Kind::Symbols(wanted) => {
                fetch::send_symbols(self, wanted, channel).await?;
                done
            }
            request::Kind::DialBack(_) => {
                let busy = || refuse(Reason::TryAgain, "it can't dial back at present");
                self.quota.may_dial().then_some(()).ok_or_else(busy)?;
                let dialled = backend.network.dial_back(self.asker, self.quota.is_member).await;
                response::Kind::Dialled(dialled.ok_or_else(busy)?)
            }
            request::Kind::Census(ids) => {
                response::Kind::Census(census(backend, &ids).await?.into())
            }
            request::Kind::Holdings(id) => {
                let holding = backend.store.holding(wire::blob_id(&id)?).await?;
                let whole: Vec<ShardIndex> =
                    holding.into_iter().flat_map(|held| held.whole).collect();
                response::Kind::Shards(wire::shard_set_bytes(
                    backend.index.committee().shards(),
                    &whole,
                ))
            }
            request::Kind::Certificate(certificate) => {
                workers::gossip::accept(
                    &backend.index,
                    &backend.store,
                    &backend.metrics,
                    certificate.clone(),
                )
                .await
                .map_err(Stop::Refused)?;
                let kind = Some(gossip::Kind::Certificate(certificate));
                backend.network.publish(wire::Gossip { kind }).await;
                done
            }
        })
    }
}

async fn census(backend: &Backend, ids: &[u8]) -> Result<Vec<u8>, Stop> {
    let ids: Vec<BlobId> = match ids.as_chunks() {
        (ids, []) if ids.len() <= wire::MAX_CENSUS => ids.iter().copied().map(BlobId).collect(),
        _ => return Err(Malformed("list of blobs").into()),
    };
    let holdings = backend.store.holdings(ids).await?.into_iter();
    let counts = holdings.map(|holding| holding.map_or(0, |held| held.with(None).len() as u16));
    Ok(counts.flat_map(u16::to_be_bytes).collect())
}

/// The blob that a request is about, if it names just one.
fn blob_of(request: &request::Kind) -> Option<BlobId> {
    match request {
        request::Kind::Store(wire::Store { blob_id, .. })
        | request::Kind::Repair(wire::Repair { blob_id, .. })
        | request::Kind::Fetch(wire::Fetch { blob_id, .. })
        | request::Kind::Symbols(wire::Symbols { blob_id, .. })
        | request::Kind::Accusation(wire::Accusation { blob_id, .. })
        | request::Kind::Certificate(wire::Certificate { blob_id, .. })
        | request::Kind::Holdings(blob_id) => wire::blob_id(blob_id).ok(),
        _ => None,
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
        request::Kind::Symbols(_) => "symbols",
        request::Kind::Census(_) => "census",
        request::Kind::Accusation(_) => "accusation",
        request::Kind::DialBack(_) => "dial_back",
        request::Kind::Evidence(_) => "evidence",
        request::Kind::Notice(_) => "notice",
        request::Kind::Audit(_) => "audit",
        request::Kind::Segment(_) => "segment",
        request::Kind::Replica(_) => "replica",
        request::Kind::Repair(_) => "repair",
        request::Kind::Confirm(_) => "confirm",
        request::Kind::CoinShares(_) => "coin_shares",
        request::Kind::Commitment(_) => "commitment",
        request::Kind::Opening(_) => "opening",
        request::Kind::Results(_) => "results",
        request::Kind::Assignment(_) => "assignment",
        request::Kind::Prove(_) => "prove",
        request::Kind::Report(_) => "report",
        request::Kind::Proposal(_) => "proposal",
    }
}
