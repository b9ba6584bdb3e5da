//! Carrying out the actions of an [`Upload`] on the network and the chain.

use std::{
    collections::HashMap,
    panic,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use floe_codec::{Encoding, ReadPlan, ShardIndex};
use floe_p2p::PeerError;
use floe_proto::{
    Certificate, Committee, RegistrationId, Seat, Signature,
    wire::{self, Malformed},
};
use futures::future::OptionFuture;
use tokio::{
    sync::oneshot,
    task::{AbortHandle, JoinSet},
    time::sleep_until,
};

use super::{
    SendProgress, body_of,
    machine::{Action, MAX_CATCH_UP, Upload},
    prepare_body,
    straggler::Transfer,
};
use crate::{Client, Error, Progress};

/// What has been sent to one member. Its offer writes this, and the driver reads it.
struct Counters {
    /// The connection's count of bytes when the upload began.
    on_wire_before: u64,
    queued: AtomicU64,
    has_answered: AtomicBool,
}

/// What the uploads of one write have in common.
pub(super) struct Shared {
    pub(super) client: Client,
    pub(super) committee: Arc<Committee>,
    pub(super) progress: Arc<SendProgress>,
    /// When one of them first had to wait for nodes that are behind the chain.
    pub(super) lagging_since: OnceLock<Instant>,
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    blob: Encoding,
    registration: RegistrationId,
    /// A block that has the registration.
    block: u64,
    /// They are in the order of seats.
    counters: Vec<Counters>,
}

impl Driver {
    /// Returns once a quorum has signed. The task that it returns goes on serving the other members, and
    /// stops when it is dropped.
    pub(super) async fn upload(
        shared: Arc<Shared>,
        (blob, registration, block): (Encoding, RegistrationId, u64),
    ) -> Result<(Certificate, JoinSet<()>), Error> {
        let counters = shared.committee.peer_ids().map(|peer| Counters {
            on_wire_before: shared.client.network.bytes_on_wire(peer),
            queued: 0.into(),
            has_answered: false.into(),
        });
        let counters = counters.collect();
        let driver = Arc::new(Self { shared, blob, registration, block, counters });
        let ((reply, result), mut task) = (oneshot::channel(), JoinSet::new());
        task.spawn(driver.run(reply));
        match result.await {
            Ok(result) => Ok((result?, task)),
            // Only a panic ends the task without a result, and joining it passes that on.
            Err(_) => unreachable!("the upload has ended with {:?}", task.join_all().await),
        }
    }

    async fn run(self: Arc<Self>, reply: oneshot::Sender<Result<Certificate, Error>>) {
        let committee = self.shared.committee.clone();
        let mut upload = Upload::new(Instant::now(), committee, self.blob.id(), self.registration);
        let (mut offers, mut reply) = (JoinSet::new(), Some(reply));
        let mut handles: HashMap<Seat, AbortHandle> = HashMap::new();
        // All plans are made before the first offer starts, so that the offers share their first pass too.
        let plan = |seat: Seat| self.blob.plan_reads(self.shared.committee.shards_of(seat));
        let mut plans: HashMap<Seat, _> =
            self.shared.committee.seats().map(|seat| (seat, plan(seat))).collect();
        loop {
            while let Some(action) = upload.poll_action() {
                match action {
                    Action::Offer(seat) => {
                        let offer = self
                            .clone()
                            .offer(seat, plans.remove(&seat).unwrap_or_else(|| plan(seat)));
                        handles.insert(seat, offers.spawn(async move { (seat, offer.await) }));
                    }
                    Action::Cancel(seat) => handles.get(&seat).map_or((), AbortHandle::abort),
                    Action::CheckRegistration => {
                        let is_live = self.is_registration_live().await;
                        let since = self.shared.lagging_since.get().copied();
                        upload.handle_registration(Instant::now(), is_live, since);
                    }
                    Action::ReportLag => self.report_lag(),
                    Action::Finish(result) => {
                        if let Some(reply) = reply.take() {
                            let _ = reply.send(*result);
                        }
                    }
                }
            }
            if upload.is_finished() {
                return;
            }
            let timeout =
                OptionFuture::from(upload.poll_timeout().map(|at| sleep_until(at.into())));
            tokio::select! {
                Some(joined) = offers.join_next() => match joined {
                    Ok((seat, response)) => upload.handle_response(Instant::now(), seat, response),
                    Err(error) if error.is_panic() => panic::resume_unwind(error.into_panic()),
                    Err(_) => {}
                },
                Some(()) = timeout => upload.handle_timeout(Instant::now(), |seat| self.transfer(seat)),
                // A runtime that shuts down has cancelled the offers, and is about to drop this task too.
                else => std::future::pending().await,
            }
        }
    }

    fn counters(&self, seat: Seat) -> &Counters {
        &self.counters[usize::from(seat.0)]
    }

    async fn offer(
        self: Arc<Self>,
        seat: Seat,
        mut plan: Option<ReadPlan>,
    ) -> Result<Signature, PeerError> {
        let (Shared { client, committee, progress, .. }, blob) = (&*self.shared, &self.blob);
        let offer = wire::Store {
            blob_id: wire::blob_id_bytes(blob.id()),
            registration: self.registration.0,
            epoch: committee.epoch().0,
            block: self.block,
            length: blob.metadata().layout().blob_len(),
            hashes: blob.metadata().hashes().clone(),
        };
        self.counters(seat).has_answered.store(false, Relaxed);
        self.counters(seat).queued.fetch_add(offer.hashes.len() as u64, Relaxed);
        prepare_body(blob, committee.shards_of(seat)).await?;
        let body = |lacking: &[ShardIndex]| {
            self.counters(seat).has_answered.store(true, Relaxed);
            if lacking.iter().any(|shard| committee.owner(*shard) != seat) {
                return Err(Malformed("set of shards"));
            }
            progress.expect(blob, lacking);
            plan = blob.plan_reads(lacking);
            Ok(body_of(blob, lacking))
        };
        let (report, driver) = (progress.reporter(client), self.clone());
        let on_sent = move |len: usize| {
            driver.counters(seat).queued.fetch_add(len as u64, Relaxed);
            report(len);
        };
        client
            .network
            .store(committee.peer_id(seat), committee.shards(), offer, body, on_sent)
            .await
    }

    fn transfer(&self, seat: Seat) -> Transfer {
        let (Shared { client, committee, .. }, counters) = (&*self.shared, self.counters(seat));
        let peer = committee.peer_id(seat);
        Transfer {
            is_connected: client.network.is_connected(peer),
            has_answered: counters.has_answered.load(Relaxed),
            total: (committee.weight([seat]) * self.blob.metadata().layout().pair_len()) as u64,
            queued: counters.queued.load(Relaxed),
            on_wire: client.network.bytes_on_wire(peer).saturating_sub(counters.on_wire_before),
            min_round_trip: client.network.min_round_trip(peer),
        }
    }

    async fn is_registration_live(&self) -> bool {
        let Ok(chain) = self.shared.client.chain() else { return false };
        let Ok(seen) = chain.registration(self.registration).await else { return false };
        seen.epoch == self.shared.committee.epoch()
            && seen
                .registration
                .is_some_and(|own| own.blob == self.blob.id() && own.state.is_live())
    }

    fn report_lag(&self) {
        (self.shared.client.progress)(Progress::NodesBehind);
        if self.shared.lagging_since.set(Instant::now()).is_ok() {
            let minutes = MAX_CATCH_UP.as_secs() / 60;
            tracing::warn!(
                "the nodes are behind the chain, and have not seen the payment yet; waiting up to {minutes} minutes for them"
            );
        }
    }
}
