//! Fetching one item from each of enough shards, and working around nodes that are slow or send
//! wrong data.

mod blob;
mod chosen;
mod metadata;
mod slivers;
mod sources;
mod symbols;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use floe_codec::{ShardCount, ShardIndex};
use floe_proto::{
    Committee, Seat,
    wire::{self, Malformed, response},
};
use tokio::{
    sync::{Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, timeout_at},
};

pub use self::{blob::Decodable, sources::Sources};
use crate::{
    Channel, Network, PeerError, compute,
    exchange::UNEXPECTED,
    plan::{Ask, Plan},
};

/// The most bytes that one call of `gather` verifies at a time. The rest waits, perhaps in a
/// temporary file.
const CHECK_BYTES: usize = 32 << 20;

/// Which shards to fetch from, how many are needed, and when to give up.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Wanted {
    /// Distinct shards of the committee that may be asked, the best first.
    pub order: Vec<ShardIndex>,
    /// How many of them are needed.
    pub need: usize,
    /// How long a node may make no progress, on top of two round trips, before others are asked.
    pub stall: Duration,
    /// Set on a reader's first attempt, when it can still turn to the other kind of sliver. The
    /// fetch then gives up if some nodes refuse and only slow ones are left. It also hedges: a
    /// request that lags is soon sent to another node too.
    pub has_fallback: bool,
    /// Keep fetching what is available, even when that will be too little.
    accepts_partial: bool,
    /// Give up as soon as only slow nodes are left.
    gives_up_on_slow: bool,
    /// The rate in bytes a second below which it is better to give up, and try again later.
    min_rate: f64,
}

impl Wanted {
    /// `need` of the shards in `order`, for a reader who is waiting.
    pub fn new(order: Vec<ShardIndex>, need: usize) -> Self {
        Self {
            order,
            need,
            stall: Duration::from_millis(300),
            has_fallback: false,
            accepts_partial: false,
            gives_up_on_slow: false,
            min_rate: 0.0,
        }
    }
}

/// Too few shards could be fetched.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Shortfall {
    /// The most shards that could have been fetched, counting those that were still possible.
    pub available: usize,
    /// The nodes that failed, and how.
    pub failures: BTreeMap<Seat, PeerError>,
    /// The nodes that were not waited for any longer.
    pub slow: BTreeSet<Seat>,
}

/// The items that `gather` fetched, and a report on the nodes that did not deliver.
struct GatherOutcome<T> {
    items: Vec<T>,
    is_enough: bool,
    report: Shortfall,
}

impl<T> GatherOutcome<T> {
    fn enough(self) -> Result<Vec<T>, Shortfall> {
        if self.is_enough { Ok(self.items) } else { Err(self.report) }
    }
}

/// The items of a batch that passed their check, and the error of the first that didn't.
type Checked<T> = (Vec<(ShardIndex, T)>, Option<PeerError>);

enum Event<T> {
    Bytes(usize),
    Transferred,
    Items(Vec<(ShardIndex, T)>),
    End(Result<(), PeerError>),
}

/// One request to one node: its channel, and the sender for its progress events.
struct Source<T> {
    channel: Channel,
    shards: ShardCount,
    unanswered: BTreeSet<ShardIndex>,
    request: usize,
    /// The channel is unbounded, since the number of a request's shards bounds its events.
    events: mpsc::UnboundedSender<(usize, Event<T>)>,
    checks: JoinSet<Option<PeerError>>,
    checking: Arc<Semaphore>,
    /// Items that have no check of their own. They count once all others of the request have passed theirs.
    unchecked: Vec<(ShardIndex, T)>,
}

impl<T: Send + 'static> Source<T> {
    fn asked(&self) -> bytes::Bytes {
        wire::shard_set_bytes(self.shards, &Vec::from_iter(self.unanswered.iter().copied()))
    }

    /// The shards that the next body is about, or `None` at the end.
    async fn next_batch(&mut self) -> Result<Option<Vec<ShardIndex>>, PeerError> {
        match self.next_response().await? {
            response::Kind::Done(_) => Ok(None),
            response::Kind::Shards(set) => Ok(Some(self.answered(&set)?)),
            _ => Err(UNEXPECTED),
        }
    }

    /// The node's next response, unless an earlier batch has failed its check.
    async fn next_response(&mut self) -> Result<response::Kind, PeerError> {
        while let Some(verdict) = self.checks.try_join_next() {
            verdict.expect("checks don't panic").map_or(Ok(()), Err)?;
        }
        self.channel.receive_response().await
    }

    /// Reads a set of shards, each of which must have been asked for and not be answered yet.
    fn answered(&mut self, set: &[u8]) -> Result<Vec<ShardIndex>, Malformed> {
        let batch = wire::shard_set(self.shards, set)?;
        let fresh = !batch.is_empty() && batch.iter().all(|shard| self.unanswered.remove(shard));
        fresh.then_some(batch).ok_or(Malformed("set of shards"))
    }

    /// Checks a batch of `len` bytes on another thread while the next one arrives.
    fn check(&mut self, len: usize, check: impl FnOnce() -> Checked<T> + Send + 'static) {
        let (request, events) = (self.request, self.events.clone());
        let turn = self.checking.clone().acquire_many_owned(len.min(CHECK_BYTES) as u32);
        self.checks.spawn(async move {
            let _turn = turn.await;
            let (items, error) = compute(check).await;
            let _ = events.send((request, Event::Items(items)));
            error
        });
    }
}

/// One kind of item, and how to ask a node for it.
trait Fetch: Clone + Send + 'static {
    type Item: Send + 'static;

    fn run(
        &self,
        source: &mut Source<Self::Item>,
    ) -> impl Future<Output = Result<(), PeerError>> + Send;
}

impl Network {
    async fn gather<F: Fetch>(
        &self,
        committee: &Committee,
        wanted: Wanted,
        fetch: F,
        mut on_item: impl FnMut(&F::Item),
    ) -> GatherOutcome<F::Item> {
        let order = wanted.order.iter().map(|shard| (*shard, committee.owner(*shard))).collect();
        let mut plan = Plan::new(order, wanted.need, wanted.stall)
            .with_min_rate(wanted.min_rate)
            .with_hedging(wanted.has_fallback);
        let (sender, mut events) = mpsc::unbounded_channel();
        let mut tasks: JoinSet<()> = JoinSet::new();
        let checking = Arc::new(Semaphore::new(CHECK_BYTES));
        let mut seats: Vec<Seat> = Vec::new();
        let mut failures: BTreeMap<Seat, PeerError> = BTreeMap::new();
        let mut items: Vec<F::Item> = Vec::new();
        while !plan.is_done() {
            let asks = plan.poll(Instant::now(), |seat| self.is_connected(committee.peer_id(seat)));
            let withheld = || failures.values().any(PeerError::is_withheld);
            // An honest node is paused then. Asking again is quicker than waiting for nodes that may be down.
            let is_paused = || {
                let paused = failures
                    .iter()
                    .filter(|(_, error)| error.reason() == Some(wire::Reason::Paused));
                committee.weight(paused.map(|(seat, _)| *seat)) > committee.shards().faulty()
            };
            let cannot_finish = if wanted.accepts_partial {
                plan.within_reach() == 0
            } else {
                plan.cannot_finish()
            };
            if cannot_finish
                || failures.values().any(|error| matches!(error, PeerError::Spill(_)))
                || (wanted.gives_up_on_slow && plan.has_only_slow())
                || plan.is_starved(Instant::now())
                || (wanted.has_fallback && plan.is_stuck() && withheld())
                || (plan.is_stuck() && is_paused())
            {
                break;
            }
            for ask in asks {
                seats.push(ask.seat);
                tasks.spawn(self.ask_node(
                    committee,
                    ask,
                    fetch.clone(),
                    sender.clone(),
                    checking.clone(),
                ));
            }
            // Handle all pending events before judging which nodes are slow.
            let wake =
                plan.next_hedge().into_iter().fold(Instant::now() + wanted.stall / 6, Instant::min);
            let mut next = timeout_at(wake, events.recv()).await.ok().flatten();
            while let Some((request, event)) = next {
                match event {
                    Event::Bytes(len) => {
                        self.gathered.fetch_add(len as u64, Relaxed);
                        plan.handle_bytes(Instant::now(), request, len);
                    }
                    Event::Transferred => plan.handle_transferred(Instant::now(), request),
                    Event::Items(batch) => {
                        let expected = batch
                            .into_iter()
                            .filter(|(shard, _)| plan.handle_shard(request, *shard));
                        items.extend(expected.map(|(_, item)| item).inspect(&mut on_item));
                    }
                    Event::End(result) => {
                        plan.handle_end(request, result.is_err());
                        if let Err(error) = result {
                            tracing::debug!(peer = %committee.peer_id(seats[request]), %error, "a node failed");
                            failures.insert(seats[request], error);
                        }
                    }
                }
                next = events.try_recv().ok();
            }
        }
        let available = items.len() + plan.within_reach();
        let report = Shortfall { available, failures, slow: plan.slow_seats() };
        GatherOutcome { items, is_enough: plan.is_done(), report }
    }

    fn ask_node<F: Fetch>(
        &self,
        committee: &Committee,
        Ask { request, seat, shards: asked }: Ask,
        fetch: F,
        events: mpsc::UnboundedSender<(usize, Event<F::Item>)>,
        checking: Arc<Semaphore>,
    ) -> impl Future<Output = ()> + use<F> {
        let (network, peer, shards) = (self.clone(), committee.peer_id(seat), committee.shards());
        async move {
            let report = events.clone();
            let exchange = async move {
                let mut channel = network.open(peer).await?;
                let progress = events.clone();
                channel.watch_chunks(move |len| drop(progress.send((request, Event::Bytes(len)))));
                let unanswered = asked.into_iter().collect();
                let mut source = Source {
                    channel,
                    shards,
                    unanswered,
                    request,
                    events,
                    checks: JoinSet::new(),
                    checking,
                    unchecked: Vec::new(),
                };
                let transfer = fetch.run(&mut source).await;
                let _ = source.events.send((request, Event::Transferred));
                source
                    .checks
                    .join_all()
                    .await
                    .into_iter()
                    .flatten()
                    .next()
                    .map_or(transfer, Err)?;
                let _ = source.events.send((request, Event::Items(source.unchecked)));
                Ok(())
            };
            let _ = report.send((request, Event::End(exchange.await)));
        }
    }
}
