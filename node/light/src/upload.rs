//! Sending slivers to the committee and certifying what it signs.

mod pace;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use floe_codec::{Axis, Content, Encoding, ShardIndex};
use floe_p2p::PeerError;
use floe_proto::{
    Certificate, Committee, RegistrationId, Seat, Signature, Statement,
    wire::{self, Malformed, Reason},
};
use futures::{
    StreamExt as _,
    future::{join_all, select_ok},
    stream,
};
use rand::seq::IteratorRandom as _;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout, timeout_at},
};

use self::pace::Pace;
use crate::{Client, Error, NodeFailure, Progress};

/// Once a quorum is out of reach, the time for other failures to show, so that all are named.
const ROLL_CALL: Duration = Duration::from_millis(500);
/// How long the first messenger may take to accept a certificate.
const ANNOUNCING: Duration = Duration::from_secs(1);
/// The pauses before a node that is busy, behind the chain or cut off is asked again.
const RETRIES: [u64; 6] = [50, 100, 250, 500, 1500, 3000];
/// The pause before nodes that are behind the chain get a blob offered again, and the longest wait.
const CATCHING_UP: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(300));
/// Signers that are given the certificate to gossip. Nodes also learn of it from the chain.
const MESSENGERS: usize = 3;
/// The blobs of a batch that wait for their quorum at one time.
const AT_ONCE: usize = 8;

type Replies<T> = JoinSet<(Seat, Result<T, PeerError>)>;
/// A blob's certificate, and the nodes that are still at work on it.
type Signed = (Certificate, Replies<Signature>);

/// Waits until a quorum has succeeded or can't any more. The other tasks go on.
async fn quorum_of<T: 'static>(
    committee: &Committee,
    replies: &mut Replies<T>,
) -> Result<BTreeMap<Seat, T>, Error> {
    let shards = committee.shards();
    let (mut done, mut failed) = (BTreeMap::new(), BTreeMap::new());
    let mut deadline: Option<Instant> = None;
    while committee.weight(done.keys().copied()) < shards.quorum() {
        let available = shards.get() - committee.weight(failed.keys().copied());
        let reply = if available >= shards.quorum() {
            replies.join_next().await
        } else {
            let deadline = *deadline.get_or_insert(Instant::now() + ROLL_CALL);
            timeout_at(deadline, replies.join_next()).await.unwrap_or_default()
        };
        match reply.map(|reply| reply.expect("these tasks neither panic nor get cancelled")) {
            Some((seat, Ok(value))) => drop(done.insert(seat, value)),
            Some((seat, Err(error))) => drop(failed.insert(seat, error)),
            None => {
                let nodes = NodeFailure::list(committee, failed);
                return Err(Error::Unavailable { needed: shards.quorum(), available, nodes });
            }
        }
    }
    Ok(done)
}

/// Tries again while the node is busy or its connection breaks.
pub(crate) async fn persist<T, F: Future<Output = Result<T, PeerError>>>(
    attempt: impl Fn() -> F,
) -> Result<T, PeerError> {
    for pause in RETRIES {
        match attempt().await {
            Err(error)
                if error == PeerError::Closed || error.reason() == Some(Reason::TryAgain) =>
            {
                sleep(Duration::from_millis(pause)).await;
            }
            settled => return settled,
        }
    }
    attempt().await
}

/// The primary and the secondary sliver of each shard.
pub(crate) fn body_of(blob: &Encoding, shards: &[ShardIndex]) -> Content {
    let pair = |shard: &ShardIndex| {
        let pair = blob.metadata().layout().shards().pair_on(&blob.id(), *shard);
        [Axis::Primary, Axis::Secondary].map(|axis| blob.sliver(axis, pair).data().clone())
    };
    shards.iter().flat_map(pair).collect()
}

/// The bytes that a batch has sent, and that nodes have asked for.
#[derive(Default)]
pub(crate) struct Sent {
    done: AtomicU64,
    asked_for: AtomicU64,
}

impl Sent {
    pub(crate) fn expect(&self, blob: &Encoding, shards: &[ShardIndex]) {
        self.asked_for
            .fetch_add((shards.len() * blob.metadata().layout().pair_len()) as u64, Relaxed);
    }

    /// What reports each chunk as it leaves.
    pub(crate) fn reporter(self: &Arc<Self>, client: &Client) -> impl Fn(usize) + Send + use<> {
        let (sent, progress) = (self.clone(), client.progress.clone());
        move |len: usize| {
            let done = sent.done.fetch_add(len as u64, Relaxed) + len as u64;
            progress(Progress::Sending { done, total: sent.asked_for.load(Relaxed) });
        }
    }
}

/// Since when a batch has been waiting for nodes that are behind the chain.
#[derive(Default)]
struct Lag(OnceLock<Instant>);

impl Lag {
    fn report(&self, client: &Client) {
        (client.progress)(Progress::NodesBehind);
        if self.0.set(Instant::now()).is_ok() {
            let minutes = CATCHING_UP.1.as_secs() / 60;
            tracing::warn!(
                "the nodes are behind the chain, and have not seen the payment yet; waiting up to {minutes} minutes for them"
            );
        }
    }
}

/// One blob's offer to one committee.
struct Upload {
    client: Client,
    blob: Encoding,
    committee: Arc<Committee>,
    registration: RegistrationId,
    block: u64,
    /// When the quorum was reached.
    quorum: watch::Sender<Option<Instant>>,
    sent: Arc<Sent>,
    lag: Arc<Lag>,
}

impl Upload {
    /// Waits for nodes whose view of the chain is behind, as long as the quorum needs them.
    async fn run(self) -> Result<Signed, Error> {
        let upload = Arc::new(self);
        loop {
            match upload.attempt().await {
                Err(error) if upload.should_wait(&error).await => {
                    upload.lag.report(&upload.client);
                    sleep(CATCHING_UP.0).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Whether the nodes that the quorum lacks have yet to see a registration that the client does see.
    async fn should_wait(&self, error: &Error) -> bool {
        let is_live = async || {
            let seen = self.client.chain().ok()?.registration(self.registration).await.ok()?;
            let own = seen.registration.filter(|own| own.blob == self.blob.id())?;
            Some(own.state.is_live() && seen.epoch == self.committee.epoch())
        };
        error.is_for_want_of(&self.committee, NodeFailure::may_be_behind)
            && self.lag.0.get().is_none_or(|since| since.elapsed() < CATCHING_UP.1)
            && is_live().await == Some(true)
    }

    async fn attempt(self: &Arc<Self>) -> Result<Signed, Error> {
        let Self { committee, blob, registration, .. } = &**self;
        let mut replies: Replies<Signature> =
            committee.members().map(|(seat, _)| self.clone().deliver(seat)).collect();
        let signatures = quorum_of(committee, &mut replies).await?;
        self.quorum.send_replace(Some(Instant::now()));
        let certificate = Certificate::aggregate(committee, blob.id(), *registration, &signatures);
        Ok((certificate.expect("a quorum is not empty"), replies))
    }

    async fn deliver(self: Arc<Self>, seat: Seat) -> (Seat, Result<Signature, PeerError>) {
        let (metadata, peer) = (self.blob.metadata(), self.committee.peer_id(seat));
        let slivers = self.committee.weight([seat]) * metadata.layout().pair_len();
        let pace = Arc::new(Pace::new(self.client.network.clone(), peer, slivers as u64));
        let left_behind = async {
            let reached =
                self.quorum.subscribe().wait_for(Option::is_some).await.ok().and_then(|at| *at);
            pace.falls_behind(reached.expect("the sender lives in self")).await
        };
        tokio::select! {
            result = persist(|| self.offer(seat, &pace)) => (seat, result),
            () = left_behind => (seat, Err(PeerError::Silent)),
        }
    }

    async fn offer(self: &Arc<Self>, seat: Seat, pace: &Arc<Pace>) -> Result<Signature, PeerError> {
        let Self { committee, blob, registration, .. } = &**self;
        let offer = wire::Store {
            blob_id: wire::blob_id_bytes(blob.id()),
            registration: registration.0,
            epoch: committee.epoch().0,
            block: self.block,
            length: blob.metadata().layout().blob_len(),
            hashes: blob.metadata().hashes().clone(),
        };
        pace.note_offer(offer.hashes.len());
        let body = |lacking: &[ShardIndex]| {
            pace.note_answer();
            self.slivers(seat, lacking)
        };
        let (report, watched) = (self.sent.reporter(&self.client), pace.clone());
        let on_sent = move |len: usize| {
            watched.note_sent(len);
            report(len);
        };
        let signature = self
            .client
            .network
            .store(committee.peer_id(seat), committee.shards(), offer, body, on_sent)
            .await?;
        let statement = Statement::Stored {
            epoch: committee.epoch(),
            registration: *registration,
            blob: blob.id(),
        };
        let is_true =
            signature.verify(committee.domain(), &statement, &[committee.member(seat).key]);
        Ok(is_true.then_some(signature).ok_or(Malformed("signature"))?)
    }

    fn slivers(&self, seat: Seat, lacking: &[ShardIndex]) -> Result<Content, Malformed> {
        if lacking.iter().any(|shard| self.committee.owner(*shard) != seat) {
            return Err(Malformed("set of shards"));
        }
        self.sent.expect(&self.blob, lacking);
        Ok(body_of(&self.blob, lacking))
    }
}

impl Client {
    /// Fails unless a quorum can be reached, so that a write that can't finish isn't paid for.
    pub(crate) async fn reach_quorum(&self, committee: &Committee) -> Result<(), Error> {
        self.locate(committee).await?;
        let dial = |seat: Seat| {
            let (network, peer) = (self.network.clone(), committee.peer_id(seat));
            async move { (seat, network.connect(peer).await) }
        };
        quorum_of(committee, &mut committee.seats().map(dial).collect()).await.map(drop)
    }

    /// Uploads blobs, each with its registration and a block that has it, and certifies them.
    /// Those that have their quorum are certified even if another fails.
    pub(crate) async fn upload(
        &self,
        blobs: Vec<(&Encoding, RegistrationId, u64)>,
    ) -> Result<(), Error> {
        let writer = self.writer()?;
        let committee = Arc::new(self.chain()?.committee().await?);
        self.locate(&committee).await?;
        let (sent, lag): (Arc<Sent>, Arc<Lag>) = Default::default();
        let upload = |(blob, registration, block): (&Encoding, RegistrationId, u64)| Upload {
            client: self.clone(),
            blob: blob.clone(),
            committee: committee.clone(),
            registration,
            block,
            quorum: watch::Sender::default(),
            sent: sent.clone(),
            lag: lag.clone(),
        };
        let uploads: Vec<Upload> = blobs.into_iter().map(upload).collect();
        let outcomes: Vec<Result<Signed, Error>> =
            stream::iter(uploads).map(Upload::run).buffer_unordered(AT_ONCE).collect().await;
        let failure: Option<Error> =
            outcomes.iter().find_map(|outcome| outcome.as_ref().err().cloned());

        (self.progress)(Progress::Certifying);
        let (certificates, stragglers): (Vec<Certificate>, Vec<Replies<Signature>>) =
            outcomes.into_iter().flatten().unzip();
        let stragglers = join_all(stragglers.into_iter().map(JoinSet::join_all));
        let (certified, stragglers) =
            tokio::join!(writer.certify(certificates.clone()), stragglers);
        for (seat, result) in stragglers.into_iter().flatten() {
            if let Err(error) = result {
                tracing::debug!(peer = %committee.peer_id(seat), %error, "a node was left behind");
            }
        }
        certified?;
        join_all(certificates.iter().map(|certificate| self.announce(&committee, certificate)))
            .await;
        failure.map_or(Ok(()), Err)
    }

    async fn announce(&self, committee: &Committee, certificate: &Certificate) {
        let messengers = certificate.seats(committee).sample(&mut rand::rng(), MESSENGERS);
        let announce = |seat| Box::pin(self.network.announce(committee.peer_id(seat), certificate));
        let _ = timeout(ANNOUNCING, select_ok(messengers.into_iter().map(announce))).await;
    }
}
