//! Starting a node, running its workers and stopping it.

use std::{
    net::{self, SocketAddr},
    sync::Arc,
    time::Duration,
};

use floe_chain::{Account, Chain};
use floe_p2p::{Channel, Inbox, Network, NodeOptions};
use floe_proto::{
    AddressRecord, Committees, PeerAddress, PeerId,
    wire::{self, Reason, Refusal, request, response},
};
use tokio::{
    net::TcpListener,
    sync::{Mutex, Semaphore, mpsc, watch},
    task::JoinSet,
    time::sleep,
};

use crate::{
    NodeError, NodeFolder, Service,
    announce::Announced,
    challenge, collector,
    context::Context,
    duties, gossip, handover, heal,
    lanes::Lanes,
    metrics, reach, scrubber, seat, sectors,
    store::Store,
    tally::Counted,
    view::View,
    watcher::Watcher,
    workers::{self, Supervisor},
};

/// Askers that are being told that the node is busy. Any more get no answer.
const MAX_REFUSALS: usize = 512;
const CHAIN_RETRY: Duration = Duration::from_secs(2);

/// A node that has its database and its sockets. Requests wait until it runs.
pub struct Node {
    context: Arc<Context>,
    inbox: Inbox,
    /// The directory in the database.
    saved: Option<wire::Directory>,
    address: PeerAddress,
    announced: Announced,
    metrics: (net::TcpListener, SocketAddr),
    scrub_rate: u32,
    may_heal: watch::Receiver<bool>,
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Node {
    /// Opens the database and listens. A node's first start waits for the chain; later ones don't.
    pub async fn open(folder: &NodeFolder) -> Result<Self, NodeError> {
        let (settings, mut file) = (folder.settings(), folder.network()?);
        let store = Store::open(folder.peer_id(), folder.disks()).await?;
        // A node looks again at what its calls have come to, so it need not wait for more blocks.
        file.confirmations = None;
        let chain = Chain::new(&file)?;
        let saved = store.directory().await.ok().flatten();
        let committees = match saved.as_ref().and_then(|saved| saved.try_into().ok()) {
            Some(committees) => committees,
            None => first_committees(&chain).await?,
        };
        let domain = committees.current.domain();
        if domain.contract != file.contract {
            let problem = format!(
                "it holds data of the network at {}; restore `contract` in the network file, or use a new folder",
                domain.contract
            );
            return Err(NodeError::Database { path: folder.data_path(), problem });
        }

        let failed = |error| NodeError::Metrics(settings.metrics, error);
        let listener = TcpListener::bind(settings.metrics)
            .await
            .and_then(TcpListener::into_std)
            .map_err(failed)?;
        let metrics = listener.local_addr().map(|address| (listener, address)).map_err(failed)?;
        folder.note_metrics_address(metrics.1);
        let mut options =
            NodeOptions::new(folder.identity.clone(), domain, settings.listen.clone());
        // A name that can't be looked up now is reported and tried again once the node runs.
        let mut announced = Announced::new(&settings.announce);
        announced.refresh().await;
        options.announce = announced.addresses();
        options.bootstrap = file.bootstrap;
        let (network, inbox, record) = Network::node(options).await?;
        for record in saved.iter().flat_map(|saved: &wire::Directory| &saved.records) {
            if let Ok(record) = AddressRecord::verify(domain, record) {
                network.add_record(record).await;
            }
        }

        let account = Account::new(chain.clone(), folder.gas_wallet.clone());
        let view = View::new(
            chain,
            folder.key.public(),
            committees,
            store.timekeeping().await.ok().flatten(),
        );
        let context = Arc::new(Context::new(folder, account, view, store, network));
        let address = record.addresses().first().unwrap_or(&settings.listen).clone();
        Ok(Self {
            saved,
            context,
            inbox,
            address: PeerAddress { peer: folder.peer_id(), address },
            announced,
            metrics,
            scrub_rate: settings.scrub_rate,
            may_heal: watch::channel(true).1,
        })
    }

    /// The first address that it publishes.
    pub fn address(&self) -> &PeerAddress {
        &self.address
    }

    /// Where it serves `/metrics` and `/status`.
    pub fn metrics_address(&self) -> SocketAddr {
        self.metrics.1
    }

    /// Has it begin to heal a blob only while `permission` is true. What is due waits in its queue.
    pub fn heal_only_while(&mut self, permission: watch::Receiver<bool>) {
        self.may_heal = permission;
    }

    /// Serves until `stop` ends, then closes its connections and its database. It does so sooner, and
    /// fails, if a worker ends that can't be restarted.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        self.run_behind(Service::serve, stop).await
    }

    /// Like [`Self::run`], but each exchange goes to `front`, which may pass it on to the service.
    pub async fn run_behind<F: Future<Output = ()> + Send + 'static>(
        self,
        front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let Self { context, inbox, mut saved, address, announced, metrics, scrub_rate, may_heal } =
            self;
        let committee = context.view.committee();
        let shards = context.view.own_shards(&committee).len();
        tracing::info!(%address, epoch = %committee.epoch(), shards, "serving");
        let reporter = context.clone();
        let mut workers = Supervisor::new(context.tally.workers.clone(), move |panic| {
            reporter.tally.note_outage(panic)
        });
        // The receivers can't be made anew, so they outlive a worker's panic behind a lock.
        let (gossip, channels) =
            (Arc::new(Mutex::new(inbox.gossip)), Arc::new(Mutex::new(inbox.channels)));
        let listener = Arc::new(metrics.0);
        // Only the first watcher knows what the database has. A later one saves the directory again.
        workers.spawn("chain", &context, move |context| Watcher::new(context, saved.take()).run());
        workers.spawn("requests", &context, move |context| {
            accept(context, channels.clone(), front.clone())
        });
        workers.spawn("gossip", &context, move |context| gossip::listen(context, gossip.clone()));
        workers.spawn("healing", &context, move |context| heal::run(context, may_heal.clone()));
        workers.spawn("journal", &context, heal::journal::follow);
        workers.spawn("handover", &context, handover::run);
        workers.spawn("garbage", &context, collector::run);
        workers.spawn("challenges", &context, challenge::run);
        workers.spawn("sectors", &context, sectors::run);
        workers.spawn("insurance", &context, sectors::keeper::run);
        workers.spawn("epochs", &context, duties::end_epochs);
        workers.spawn("gas", &context, duties::watch_gas);
        workers.spawn("seat", &context, seat::watch);
        workers.spawn("reachability", &context, reach::run);
        workers
            .spawn("metrics", &context, move |context| metrics::serve(context, listener.clone()));
        if announced.has_names() {
            workers.spawn("announce", &context, move |context| announced.clone().follow(context));
        }
        if scrub_rate > 0 {
            workers.spawn("scrubber", &context, move |context| scrubber::run(context, scrub_rate));
        }
        let outcome = workers.run_until(stop).await;
        tokio::join!(context.network.close(), context.store.close());
        tracing::info!("stopped");
        outcome.map_err(NodeError::Worker)
    }
}

async fn first_committees(chain: &Chain) -> Result<Committees, NodeError> {
    let mut told = false;
    loop {
        match chain.committees().await {
            Err(error) if error.is_transient() => {
                if !std::mem::replace(&mut told, true) {
                    tracing::warn!(%error, "waiting for the chain");
                }
                sleep(CHAIN_RETRY).await;
            }
            result => return Ok(result?),
        }
    }
}

async fn accept<F: Future<Output = ()> + Send + 'static>(
    context: Arc<Context>,
    channels: Arc<Mutex<mpsc::Receiver<(PeerId, Channel)>>>,
    front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
) {
    let (mut lanes, refusals) = (Lanes::default(), Arc::new(Semaphore::new(MAX_REFUSALS)));
    let mut exchanges: JoinSet<()> = JoinSet::new();
    let mut channels = channels.lock().await;
    loop {
        workers::set_backlog((exchanges.len() + channels.len()) as u64);
        let (peer, mut channel) = tokio::select! {
            Some(_) = exchanges.join_next() => continue,
            opened = channels.recv() => match opened {
                Some(opened) => opened,
                None => return,
            },
        };
        let is_member = context.view.committees().peer_ids().any(|member| member == peer);
        let lane = lanes.of(is_member.then_some(peer));
        let requester = channel.requester(peer);
        if let Some(slot) = lane.exchanges.admit(&requester) {
            let service = Service {
                context: context.clone(),
                lane,
                asker: peer,
                requester: requester.clone(),
            };
            let client = (!is_member).then(|| Counted::new(&context.tally.clients));
            let (front, context) = (front.clone(), context.clone());
            workers::spawn_in(&mut exchanges, async move {
                let _held = (slot, client);
                let exchange = async move {
                    if let Some(request) = service.read_request(&mut channel).await {
                        front(service, request, channel).await;
                    }
                };
                // One request's panic must not end the others.
                if let Err(panic) = workers::catch_panic(requester.stay_for(exchange)).await {
                    context.tally.note_error(format_args!(
                        "a request has panicked, which is a bug: {panic}"
                    ));
                }
            });
        } else if let Ok(slot) = refusals.clone().try_acquire_owned() {
            exchanges.spawn(async move {
                let _slot = slot;
                let busy = Refusal::new(Reason::TryAgain, "it is busy");
                let _ = channel.send_response(response::Kind::Refusal(busy)).await;
            });
        }
    }
}
