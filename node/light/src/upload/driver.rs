//! Carrying out the actions of an [`Upload`] on the network and the chain.

use std::{
    collections::HashMap,
    panic,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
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
    time::{Instant, sleep_until},
};

use super::{
    SendProgress, body_of,
    machine::{Action, MAX_CATCH_UP, Upload},
    prepare_body,
    straggler::Transfer,
};
use crate::{Client, Error, Progress};

/// What is being sent to one member, which is the offer and then the slivers. The offer's task writes
/// this, and the driver reads it.
#[derive(Clone, Copy)]
struct Sending {
    /// The length of the slivers that the member has asked for, once it has answered the offer.
    body_len: Option<u64>,
    since: Instant,
    /// The connection's count of delivered bytes at that time.
    delivered_before: u64,
    queued: u64,
}

/// The task that goes on serving the members that a quorum did not need. It stops when this is dropped.
pub(super) struct Stragglers(JoinSet<bool>);

impl Stragglers {
    /// Waits for the task, and returns whether every member has acknowledged the blob.
    pub(super) async fn all_acknowledge(self) -> bool {
        self.0.join_all().await.contains(&true)
    }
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
    sending: Vec<Mutex<Sending>>,
}

impl Driver {
    /// Returns once a quorum has signed.
    pub(super) async fn upload(
        shared: Arc<Shared>,
        (blob, registration, block): (Encoding, RegistrationId, u64),
    ) -> Result<(Certificate, Stragglers), Error> {
        let idle =
            Sending { body_len: None, since: Instant::now(), delivered_before: 0, queued: 0 };
        let sending = shared.committee.seats().map(|_| idle.into()).collect();
        let driver = Arc::new(Self { shared, blob, registration, block, sending });
        let ((reply, result), mut task) = (oneshot::channel(), JoinSet::new());
        task.spawn(driver.run(reply));
        match result.await {
            Ok(result) => Ok((result?, Stragglers(task))),
            // Only a panic ends the task without a result, and joining it passes that on.
            Err(_) => unreachable!("the upload has ended with {:?}", task.join_all().await),
        }
    }

    /// Returns whether every member has acknowledged the blob.
    async fn run(self: Arc<Self>, reply: oneshot::Sender<Result<Certificate, Error>>) -> bool {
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
                return !upload.has_failures();
            }
            let timeout = OptionFuture::from(upload.poll_timeout().map(sleep_until));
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

    fn sending(&self, seat: Seat) -> MutexGuard<'_, Sending> {
        self.sending[usize::from(seat.0)].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn delivered(&self, seat: Seat) -> u64 {
        self.shared.client.network.bytes_delivered(self.shared.committee.peer_id(seat))
    }

    /// Starts to measure the link afresh, so that the time that a node takes to answer is not held against it.
    fn begin_sending(&self, seat: Seat, body_len: Option<u64>, queued: usize) {
        let (since, delivered_before) = (Instant::now(), self.delivered(seat));
        *self.sending(seat) = Sending { body_len, since, delivered_before, queued: queued as u64 };
    }

    async fn offer(
        self: Arc<Self>,
        seat: Seat,
        mut plan: Option<ReadPlan>,
    ) -> Result<Signature, PeerError> {
        let (Shared { client, committee, progress, .. }, blob) = (&*self.shared, &self.blob);
        let layout = blob.metadata().layout();
        let padding = layout.padding_rows();
        let offer = wire::Store {
            blob_id: wire::blob_id_bytes(blob.id()),
            registration: self.registration.0,
            epoch: committee.epoch().0,
            block: self.block,
            length: layout.blob_len(),
            hashes: blob.metadata().hashes().clone(),
            // The node copies slivers to pad them again, which a few rows are not worth.
            omits_padding: 8 * (padding.end.0 - padding.start.0) >= padding.end.0,
        };
        // The time for computing slivers and for connecting does not count against the link.
        self.begin_sending(seat, None, 0);
        prepare_body(blob, committee.shards_of(seat)).await?;
        client.network.connect(committee.peer_id(seat)).await?;
        self.begin_sending(seat, None, offer.hashes.len());
        let body = |lacking: &[ShardIndex], omits_padding: bool| {
            if lacking.iter().any(|shard| committee.owner(*shard) != seat) {
                return Err(Malformed("set of shards"));
            }
            plan = blob.plan_reads(lacking);
            let body = body_of(blob, lacking, omits_padding);
            progress.expect(&body);
            self.begin_sending(seat, Some(body.len()), 0);
            Ok(body)
        };
        let (report, driver) = (progress.reporter(client), self.clone());
        let on_sent = move |len: usize| {
            driver.sending(seat).queued += len as u64;
            report(len);
        };
        client
            .network
            .store_unpadded(committee.peer_id(seat), committee.shards(), offer, body, on_sent)
            .await
    }

    fn transfer(&self, seat: Seat) -> Transfer {
        let (Shared { client, committee, .. }, sending) = (&*self.shared, *self.sending(seat));
        let peer = committee.peer_id(seat);
        let whole = committee.weight([seat]) * self.blob.metadata().layout().pair_len();
        Transfer {
            is_connected: client.network.is_connected(peer),
            has_answered: sending.body_len.is_some(),
            total: sending.body_len.unwrap_or(whole as u64),
            sending_for: sending.since.elapsed(),
            queued: sending.queued,
            delivered: self.delivered(seat).saturating_sub(sending.delivered_before),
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
