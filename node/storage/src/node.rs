//! Starting a node, running its tasks and stopping it.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use floe_chain::{Account, Chain};
use floe_p2p::{Channel, Inbox, Network, NodeOptions};
use floe_proto::{
    AddressRecord, Committees, PeerAddress, PeerId,
    wire::{self, Reason, Refusal, request, response},
};
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, watch},
    task::JoinSet,
    time::sleep,
};

use crate::{
    NodeError, NodeFolder, Service, announce::Announced, challenge, collector, context::Context,
    duties, gossip, handover, heal, lanes::Lanes, metrics, reach, scrubber, seat, sectors,
    store::Store, tally::Counted, view::View, watcher::Watcher,
};

/// Askers that are being told that the node is busy. Any more get no answer.
const MAX_REFUSALS: usize = 512;
const CHAIN_RETRY: Duration = Duration::from_secs(2);

/// A node that has its database and its sockets. Requests wait until it runs.
pub struct Node {
    context: Arc<Context>,
    inbox: Inbox,
    watcher: Watcher,
    address: PeerAddress,
    announced: Announced,
    metrics: (TcpListener, SocketAddr),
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
        let listener = TcpListener::bind(settings.metrics).await.map_err(failed)?;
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
            watcher: Watcher::new(context.clone(), saved),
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

    /// Serves until `stop` ends, then closes its connections and its database.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        self.run_behind(Service::serve, stop).await;
    }

    /// Like [`Self::run`], but each exchange goes to `front`, which may pass it on to the service.
    pub async fn run_behind<F: Future<Output = ()> + Send + 'static>(
        self,
        front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) {
        let Self { context, inbox, watcher, address, announced, metrics, scrub_rate, may_heal } =
            self;
        let committee = context.view.committee();
        let shards = context.view.own_shards(&committee).len();
        tracing::info!(%address, epoch = %committee.epoch(), shards, "serving");
        let mut tasks: JoinSet<()> = JoinSet::new();
        tasks.spawn(watcher.run());
        tasks.spawn(duties::end_epochs(context.clone()));
        tasks.spawn(duties::watch_gas(context.clone()));
        tasks.spawn(seat::watch(context.clone()));
        tasks.spawn(announced.follow(context.clone()));
        tasks.spawn(reach::run(context.clone()));
        tasks.spawn(metrics::serve(context.clone(), metrics.0));
        tasks.spawn(gossip::listen(context.clone(), inbox.rumours));
        tasks.spawn(accept(context.clone(), inbox.channels, front));
        tasks.spawn(heal::run(context.clone(), may_heal));
        tasks.spawn(challenge::run(context.clone()));
        tasks.spawn(heal::journal::follow(context.clone()));
        tasks.spawn(handover::run(context.clone()));
        tasks.spawn(collector::run(context.clone()));
        tasks.spawn(sectors::run(context.clone()));
        tasks.spawn(sectors::keeper::run(context.clone()));
        if scrub_rate > 0 {
            tasks.spawn(scrubber::run(context.clone(), scrub_rate));
        }
        stop.await;
        tasks.shutdown().await;
        tokio::join!(context.network.close(), context.store.close());
        tracing::info!("stopped");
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
    mut channels: mpsc::Receiver<(PeerId, Channel)>,
    front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
) {
    let (mut lanes, refusals) = (Lanes::default(), Arc::new(Semaphore::new(MAX_REFUSALS)));
    let mut exchanges: JoinSet<()> = JoinSet::new();
    while let Some((peer, mut channel)) = channels.recv().await {
        while exchanges.try_join_next().is_some() {}
        let is_member = context.view.committees().peer_ids().any(|member| member == peer);
        let lane = lanes.of(is_member.then_some(peer));
        let tenant = channel.tenant(peer);
        if let Some(slot) = lane.exchanges.admit(&tenant) {
            let service =
                Service { context: context.clone(), lane, asker: peer, tenant: tenant.clone() };
            let client = (!is_member).then(|| Counted::new(&context.tally.clients));
            let front = front.clone();
            exchanges.spawn(async move {
                let _held = (slot, client);
                let exchange = async move {
                    if let Some(request) = service.read_request(&mut channel).await {
                        front(service, request, channel).await;
                    }
                };
                tenant.stay_for(exchange).await;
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
