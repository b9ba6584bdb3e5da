//! Starting a node, running its workers and stopping it. Only this module knows all of the parts.

mod controls;
mod folder;
mod http;
mod key_change;
mod keys;
mod rotation;
mod status;

use std::{
    net::{self, SocketAddr},
    num::NonZeroU32,
    path::PathBuf,
    sync::Arc,
};

use floe_chain::{Account, Chain};
use floe_p2p::{Channel, Inbox, Network, NodeOptions, Sources};
use floe_proto::{
    AddressRecord, PeerAddress,
    wire::{self, request},
};
use tokio::{
    net::TcpListener,
    sync::{Mutex, Notify, watch},
};

pub use self::{
    controls::StoreControls,
    folder::{NodeFolder, Settings},
    rotation::NextKeys,
    status::{NodeStatus, RoundStatus},
};
use self::{key_change::KeyChanger, status::Reporter};
use crate::{
    NodeError, Service,
    index::{Index, first_committees},
    runtime::supervisor::Supervisor,
    service::{AuditRateLimiter, Backend, listener},
    store::{Store, replicas::ReplicaStore},
    workers::{
        announce::Announced,
        challenge::{self, ChallengeDriver},
        collector::{Collector, Delivery},
        epochs, gas,
        gossip::GossipListener,
        handover::HandoverDriver,
        heal::Healer,
        insurance::{self, InsuranceDriver},
        members, reachability,
        reconciler::Reconciler,
        scrubber::Scrubber,
        seat,
        sectors::{Provider, SegmentInbox, keeper::Keeper},
    },
};

/// A node that has its database and its sockets. Requests wait until it runs.
pub struct Node {
    backend: Arc<Backend>,
    account: Account,
    folder: PathBuf,
    sources: Arc<Sources>,

    inbox: Inbox,
    address: PeerAddress,
    announced: Announced,
    /// The operator's HTTP port, unless the node was opened without it.
    http: Option<(net::TcpListener, SocketAddr)>,
    challenge_network: Network,
    scrub_rate: u32,
    /// Whether the caller runs the healer, in place of the node's supervisor.
    is_healer_taken: bool,
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Node {
    /// Opens the database and listens. A node's first start waits for the chain; later ones don't.
    pub async fn open(folder: &NodeFolder) -> Result<Self, NodeError> {
        Self::open_with(folder, Some(folder.settings().metrics)).await
    }

    /// The same, but it serves no metrics and no status.
    pub async fn open_without_http(folder: &NodeFolder) -> Result<Self, NodeError> {
        Self::open_with(folder, None).await
    }

    async fn open_with(folder: &NodeFolder, http: Option<SocketAddr>) -> Result<Self, NodeError> {
        let (settings, mut file) = (folder.settings(), folder.network()?);
        let store = Store::open(folder.owner(), folder.disks()).await?;
        // A node sends a call again if the chain loses it, so it need not wait for confirmations.
        let confirmations = file.confirmations.take().unwrap_or(NonZeroU32::MIN);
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

        let http = match http {
            Some(address) => {
                let failed = |error| NodeError::Metrics(address, error);
                let listener = TcpListener::bind(address)
                    .await
                    .and_then(TcpListener::into_std)
                    .map_err(failed)?;
                let bound = listener.local_addr().map_err(failed)?;
                folder.note_metrics_address(bound);
                Some((listener, bound))
            }
            None => None,
        };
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
        let timetable = store.timetable().await.ok().flatten();
        let index = Index::open(
            &folder.data_path(),
            chain,
            folder.key.public(),
            confirmations,
            committees,
            timetable,
        )
        .await?;
        let sources = Sources::new(&network).into();
        let insurance = InsuranceDriver {
            index: index.into(),
            files: ReplicaStore::new(folder.data_path().join("sealed")).into(),
            inbox: SegmentInbox::new().into(),
            challenges: Arc::default(),
            network: network.clone(),
            peer: folder.identity.public(),
            key: folder.key.clone(),
            account: account.clone(),
            metrics: Arc::default(),
            state: Default::default(),
        };
        let backend = Backend {
            index: insurance.index.clone(),
            store,
            replicas: insurance.files.clone(),
            segments: insurance.inbox.clone(),
            challenges: insurance.challenges.clone(),
            network,
            identity: folder.identity.clone(),
            key: folder.key.clone(),
            gas_wallet: account.address(),
            losses: Arc::default(),
            audits: AuditRateLimiter::new(settings.audit_rate),
            metrics: insurance.metrics.clone(),
            insurance: insurance.into(),
        };
        let address = record.addresses().first().unwrap_or(&settings.listen).clone();
        Ok(Self {
            challenge_network: backend.network.metered(),
            backend: backend.into(),
            account,
            folder: folder.path().to_owned(),
            sources,
            inbox,
            address: PeerAddress { peer: folder.peer_id(), address },
            announced,
            http,
            scrub_rate: settings.scrub_rate,
            is_healer_taken: false,
        })
    }

    /// The first address that it publishes.
    pub fn address(&self) -> &PeerAddress {
        &self.address
    }

    /// Where it serves `/metrics` and `/status`, if it does.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.http.as_ref().map(|(_, address)| *address)
    }

    /// A handle through which a test can make the node drop what it stores.
    pub fn store_controls(&self) -> StoreControls {
        StoreControls(self.reporter())
    }

    fn reporter(&self) -> Reporter {
        Reporter {
            backend: self.backend.clone(),
            sources: self.sources.clone(),
            challenge_network: self.challenge_network.clone(),
        }
    }

    /// Takes the healer out of the node. The node then heals only while the caller runs it.
    pub fn take_healer(&mut self) -> Healer {
        self.is_healer_taken = true;
        self.healer()
    }

    fn healer(&self) -> Healer {
        let Backend { index, store, network, key, metrics, .. } = &*self.backend;
        Healer {
            index: index.clone(),
            store: store.clone(),
            network: network.clone(),
            sources: self.sources.clone(),
            losses: self.backend.losses.clone(),
            peer: self.address.peer,
            key: key.clone(),
            account: self.account.clone(),
            metrics: metrics.clone(),
        }
    }

    /// Serves until `stop` ends, then closes its connections and its database. It does so sooner, and
    /// fails, if a worker ends that can't be restarted, or with [`NodeError::KeysChanged`].
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<(), NodeError> {
        self.run_behind(Service::serve, stop).await
    }

    /// Like [`Self::run`], but each exchange goes to `front`, which may pass it on to the service.
    pub async fn run_behind<F: Future<Output = ()> + Send + 'static>(
        self,
        front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
        stop: impl Future<Output = ()>,
    ) -> Result<(), NodeError> {
        let backend = self.backend.clone();
        let Backend { index, store, network, metrics, .. } = &*backend;
        let (epoch, shards) = (index.committee().epoch(), index.shards().len());
        tracing::info!(address = %self.address, %epoch, shards, "serving");
        let reporter = metrics.clone();
        let mut workers =
            Supervisor::new(metrics.workers.clone(), move |panic| reporter.note_outage(panic));
        self.spawn_chain_workers(&mut workers);
        self.spawn_storage_workers(&mut workers);
        let changer = KeyChanger {
            index: index.clone(),
            folder: self.folder.clone(),
            peer: backend.identity.public(),
            account: self.account.clone(),
            metrics: metrics.clone(),
            changed: Arc::default(),
        };
        workers.spawn("keys", &changer, KeyChanger::run);
        self.spawn_network_workers(&mut workers, front);
        let mut has_new_keys = false;
        let stop = async {
            tokio::select! {
                () = stop => {}
                () = changer.changed.notified() => has_new_keys = true,
            }
        };
        let outcome = workers.run_until(stop).await;
        tokio::join!(network.close(), store.close(), index.close());
        tracing::info!("stopped");
        outcome.map_err(NodeError::Worker)?;
        if has_new_keys { Err(NodeError::KeysChanged) } else { Ok(()) }
    }

    /// Starts the workers that follow the chain, and those that make its routine calls.
    fn spawn_chain_workers(&self, workers: &mut Supervisor) {
        let Backend { index, store, network, metrics, segments, .. } = &*self.backend;
        let (index, metrics, account) =
            (|| index.clone(), || metrics.clone(), || self.account.clone());
        workers.spawn("chain", &(index(), metrics()), |(index, metrics)| index.watch(metrics));
        workers.spawn("index", &(index(), metrics()), |(index, metrics)| index.follow(metrics));
        workers.spawn("members", &(index(), store.clone(), network.clone()), members::run);
        workers.spawn("epochs", &(index(), account(), metrics()), epochs::run);
        workers.spawn("gas", &(index(), self.account.address(), metrics()), gas::run);
        workers.spawn("seat", &(index(), metrics()), seat::run);
        workers.spawn(
            "suspension",
            &(index(), account(), self.backend.key.clone(), metrics()),
            seat::resume,
        );
        let provider = Provider {
            index: index(),
            files: self.backend.replicas.clone(),
            inbox: segments.clone(),
            network: network.clone(),
            peer: self.backend.identity.public(),
            account: account(),
            metrics: metrics(),
            status: watch::Sender::default(),
        };
        let status = provider.status.subscribe();
        let keeper = Keeper {
            index: index(),
            account: account(),
            metrics: metrics(),
            status,
            inbox: segments.clone(),
        };
        let versions = (Arc::new(provider), self.backend.insurance.clone());
        workers.spawn("sectors", &versions, |(provider, driver)| async move {
            match provider.index.state_when(|_| true).await.rounds {
                None => Box::pin(provider.run()).await,
                Some(_) => Box::pin(insurance::run(driver, &provider.status)).await,
            }
        });
        workers.spawn("insurance", &keeper, Keeper::run);
    }

    /// Starts the workers that keep the store in line with the index.
    fn spawn_storage_workers(&self, workers: &mut Supervisor) {
        let Backend { index, store, key, metrics, .. } = &*self.backend;
        let (index, store, metrics) = (|| index.clone(), || store.clone(), || metrics.clone());
        let (full_comparison, (sender, reconciled)) =
            (Arc::new(Notify::new()), watch::channel(None));
        let reconciler = Reconciler {
            index: index(),
            store: store(),
            metrics: metrics(),
            full_comparison: full_comparison.clone(),
            reconciled: sender,
        };
        workers.spawn("reconciler", &reconciler, Reconciler::run);
        if !self.is_healer_taken {
            workers.spawn("healing", &self.healer(), Healer::run);
        }
        let collector = Collector {
            index: index(),
            store: store(),
            metrics: metrics(),
            reconciled: reconciled.clone(),
            delivery: Delivery {
                index: index(),
                metrics: metrics(),
                kept: Default::default(),
                store: store(),
                network: self.backend.network.clone(),
                sources: self.sources.clone(),
            },
        };
        workers.spawn("garbage", &collector, Collector::run);
        let (account, key) = (self.account.clone(), key.clone());
        let handover = HandoverDriver {
            index: index(),
            store: store(),
            account,
            key,
            losses: self.backend.losses.clone(),
            metrics: metrics(),
            reconciled,
        };
        workers.spawn("handover", &handover, HandoverDriver::run);
        if self.scrub_rate > 0 {
            let scrubber = Scrubber {
                index: index(),
                store: store(),
                metrics: metrics(),
                mib_per_second: self.scrub_rate,
                full_comparison,
            };
            workers.spawn("scrubber", &scrubber, Scrubber::run);
        }
    }

    /// Starts the workers that talk to peers and to the operator.
    fn spawn_network_workers<F: Future<Output = ()> + Send + 'static>(
        self,
        workers: &mut Supervisor,
        front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
    ) {
        let Backend { index, store, network, key, metrics, .. } = &*self.backend;
        let (index, store, metrics, peer) =
            (|| index.clone(), || store.clone(), || metrics.clone(), self.address.peer);
        let reporter = self.reporter();
        let channels = Arc::new(Mutex::new(self.inbox.channels));
        workers.spawn("requests", &self.backend, move |backend| {
            listener::accept(backend, channels.clone(), front.clone())
        });
        let gossip = GossipListener {
            index: index(),
            store: store(),
            network: network.clone(),
            account: self.account.clone(),
            metrics: metrics(),
            challenges: self.backend.challenges.clone(),
            inbox: Arc::new(Mutex::new(self.inbox.gossip)),
        };
        workers.spawn("gossip", &gossip, GossipListener::run);

        let challenges = ChallengeDriver {
            index: index(),
            store: store(),
            network: self.challenge_network,
            peer,
            key: key.clone(),
            account: self.account,
            metrics: metrics(),
            state: self.backend.challenges.clone(),
        };
        workers.spawn("challenges", &Arc::new(challenges), challenge::run);
        workers.spawn(
            "reachability",
            &(index(), network.clone(), peer, metrics()),
            reachability::run,
        );
        if self.announced.has_names() {
            let input = (self.announced, network.clone(), metrics());
            workers.spawn("announce", &input, |(announced, network, metrics)| {
                announced.follow(network, metrics)
            });
        }
        if let Some((listener, _)) = self.http {
            workers.spawn("metrics", &(reporter, Arc::new(listener)), http::serve);
        }
    }
}
