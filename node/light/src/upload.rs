//! Sending slivers to the committee and certifying what it signs.
//!
//! For each blob, the state machine in [`machine`] decides what to do, and [`driver`] does it.

mod driver;
mod machine;
mod straggler;

use std::{
    collections::BTreeMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use floe_codec::{Axis, Content, Encoding, ShardIndex, SpillError};
use floe_p2p::PeerError;
use floe_proto::{Certificate, Committee, Quorum, RegistrationId, Seat};
use futures::{
    StreamExt as _,
    future::{join_all, select_ok},
    stream::{self, FuturesUnordered},
};
use rand::seq::IteratorRandom as _;
use tokio::time::timeout;

use self::driver::{Driver, Shared, Stragglers};
use crate::{Client, Error, NodeFailure, Progress};

/// Once a quorum is out of reach, other nodes get this long to fail too, so that the error names them all.
const FAILURE_GRACE: Duration = Duration::from_millis(500);
/// The number of signers that are given a certificate to gossip. Nodes also learn of it from the chain.
const ANNOUNCE_TO: usize = 3;
/// How long the first of those may take to accept it.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(1);
/// The number of blobs of one write that wait for their quorum at a time.
const CONCURRENT_UPLOADS: usize = 8;
/// The same for a write of more than [`LARGE_WRITE`] bytes. Its slivers come from temporary files, through some MiB of
/// buffers for each blob and member.
const CONCURRENT_LARGE_UPLOADS: usize = 2;
const LARGE_WRITE: u64 = 32 << 20;

/// The error to report if the members that have not failed are too few for a quorum.
fn quorum_failure(committee: &Committee, failures: &BTreeMap<Seat, PeerError>) -> Option<Error> {
    let needed = committee.shards().quorum();
    let available = committee.shards().get() - committee.weight(failures.keys().copied());
    (available < needed).then(|| Error::Unavailable {
        needed,
        available,
        nodes: NodeFailure::list(committee, failures.clone()),
    })
}

/// The primary and the secondary sliver of each shard.
pub(crate) fn body_of(blob: &Encoding, shards: &[ShardIndex], omits_padding: bool) -> Content {
    let layout = blob.metadata().layout();
    let pair = |shard: &ShardIndex| {
        let pair = layout.shards().pair_on(&blob.id(), *shard);
        [Axis::Primary, Axis::Secondary].map(|axis| {
            let end = if omits_padding { layout.unpadded_len(axis, pair) as u64 } else { u64::MAX };
            blob.sliver(axis, pair).data().slice(0..end)
        })
    };
    shards.iter().flat_map(pair).collect()
}

/// Computes the first slivers of a large blob for these shards. That may take a pass over the whole
/// file, which a node would not wait for on an open stream.
pub(crate) async fn prepare_body(blob: &Encoding, shards: &[ShardIndex]) -> Result<(), SpillError> {
    floe_p2p::load(body_of(blob, &shards[..shards.len().min(1)], false).slice(0..1)).await.map(drop)
}

/// The bytes that a write has sent, and those that nodes have asked for.
#[derive(Default)]
pub(crate) struct SendProgress {
    done: AtomicU64,
    asked_for: AtomicU64,
}

impl SendProgress {
    pub(crate) fn expect(&self, body: &Content) {
        self.asked_for.fetch_add(body.len(), Relaxed);
    }

    /// Returns a function that reports each chunk as it leaves.
    pub(crate) fn reporter(self: &Arc<Self>, client: &Client) -> impl Fn(usize) + Send + use<> {
        let (sent, progress) = (self.clone(), client.progress.clone());
        move |len: usize| {
            let done = sent.done.fetch_add(len as u64, Relaxed) + len as u64;
            progress(Progress::Sending { done, total: sent.asked_for.load(Relaxed) });
        }
    }
}

impl Client {
    /// Fails unless a quorum can be reached, so that a write that can't finish isn't paid for.
    pub(crate) async fn reach_quorum(&self, committee: &Committee) -> Result<(), Error> {
        self.locate(committee).await?;
        let dial =
            |seat: Seat| async move { (seat, self.network.connect(committee.peer_id(seat)).await) };
        let mut dials: FuturesUnordered<_> = committee.seats().map(dial).collect();
        let (mut connected, mut failures) = (Quorum::new(committee), BTreeMap::new());
        while !connected.is_reached() && quorum_failure(committee, &failures).is_none() {
            match dials.next().await {
                Some((seat, Ok(()))) => connected.add(seat, ()),
                Some((seat, Err(error))) => drop(failures.insert(seat, error)),
                None => break,
            }
        }
        if !connected.is_reached() {
            let further_failures = async {
                while let Some((seat, result)) = dials.next().await {
                    failures.extend(result.err().map(|error| (seat, error)));
                }
            };
            let _ = timeout(FAILURE_GRACE, further_failures).await;
        }
        quorum_failure(committee, &failures).map_or(Ok(()), Err)
    }

    /// Uploads blobs, each with its registration and a block that has it, and certifies them.
    /// Those that have their quorum are certified even if another fails.
    ///
    /// If all succeed, it returns the registrations that its own transactions have certified.
    pub(crate) async fn upload(
        &self,
        committee: Committee,
        blobs: Vec<(Encoding, RegistrationId, u64)>,
    ) -> Result<Vec<RegistrationId>, Error> {
        let writer = self.writer()?;
        let committee = Arc::new(committee);
        self.locate(&committee).await?;
        let shared = Arc::new(Shared {
            client: self.clone(),
            committee: committee.clone(),
            progress: Arc::default(),
            lagging_since: OnceLock::new(),
        });
        let lengths = BTreeMap::from_iter(
            blobs.iter().map(|(blob, id, _)| (*id, blob.metadata().layout().blob_len())),
        );
        let uploads = stream::iter(blobs).map(|blob| Driver::upload(shared.clone(), blob));
        let is_large = lengths.values().sum::<u64>() > LARGE_WRITE;
        let at_once = if is_large { CONCURRENT_LARGE_UPLOADS } else { CONCURRENT_UPLOADS };
        let outcomes: Vec<_> = uploads.buffer_unordered(at_once).collect().await;
        let failure: Option<Error> =
            outcomes.iter().find_map(|outcome| outcome.as_ref().err().cloned());

        (self.progress)(Progress::Certifying);
        let (certificates, stragglers): (Vec<Certificate>, Vec<Stragglers>) =
            outcomes.into_iter().flatten().unzip();
        let signed =
            certificates.iter().map(|signed| (signed.clone(), lengths[&signed.registration]));
        // Gossip tells the members that lack a blob to heal it, which they can once it is on the chain. For
        // the blobs that all have, one certificate is enough to make them look at the chain. If that makes its
        // blocks at once, this one need not wait for the transaction.
        let mines_at_once = writer.account().chain().may_mine_at_once();
        let choose = async {
            let complete = join_all(stragglers.into_iter().map(Stragglers::all_acknowledge)).await;
            let (mut later, mut one): (Vec<&Certificate>, Option<&Certificate>) =
                Default::default();
            for (signed, is_complete) in certificates.iter().zip(complete) {
                if is_complete { one = Some(signed) } else { later.push(signed) }
            }
            match one {
                Some(signed) if mines_at_once => self.announce(&committee, signed).await,
                one => later.extend(one),
            }
            later
        };
        let (certified, later) = tokio::join!(writer.certify(signed.collect(), &committee), choose);
        let certified = certified?;
        join_all(later.into_iter().map(|signed| self.announce(&committee, signed))).await;
        failure.map_or(Ok(certified), Err)
    }

    async fn announce(&self, committee: &Committee, certificate: &Certificate) {
        let signers = certificate.seats(committee).sample(&mut rand::rng(), ANNOUNCE_TO);
        let announce = |seat| Box::pin(self.network.announce(committee.peer_id(seat), certificate));
        let _ = timeout(ANNOUNCE_TIMEOUT, select_ok(signers.into_iter().map(announce))).await;
    }
}
