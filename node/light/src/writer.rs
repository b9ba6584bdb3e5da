//! A wallet's queue of transactions, which concurrent writes share.
//!
//! A wallet has one transaction under way at a time. What arrives meanwhile goes into the next one
//! together, so a write never waits for others while the wallet is idle. If the contract refuses a
//! group, its halves are tried apart, and so one write that fails does not fail the others.

mod group;

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_chain::{Account, ChainError, EpochState, Payment, Registration, Resource};
use floe_codec::Layout;
use floe_proto::{Certificate, Epoch, RegistrationId, U256};
use tokio::sync::oneshot;

use self::group::Call;
pub(crate) use self::group::{Order, Purchase};
use crate::Error;

/// The resources that a payment looks through. Anyone can add to a wallet's.
const MAX_RESOURCES: usize = 1024;
/// Another process with the same wallet may take the storage that a payment meant to use, this often.
const MAX_REPLANS: usize = 100;

/// What a call has paid in coins for one blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Paid {
    pub(crate) cost: U256,
    /// The number of a registration that was made anew. Any other is the wallet's latest of its blob.
    pub(crate) registration: Option<RegistrationId>,
}

struct Job {
    call: Call,
    /// Gets an entry for each blob that the call has paid for.
    reply: oneshot::Sender<Result<Vec<Paid>, Error>>,
}

/// Clones share the queue.
#[derive(Clone)]
pub(crate) struct Writer {
    account: Account,
    /// `None` while no task works the queue off.
    waiting: Arc<Mutex<Option<VecDeque<Job>>>>,
}

/// The going price and the wallet's storage.
pub(crate) async fn price_and_storage(
    account: &Account,
) -> Result<(EpochState, Vec<Resource>), ChainError> {
    let chain = account.chain();
    tokio::try_join!(chain.clock(), chain.resources_of(account.address(), MAX_RESOURCES))
}

/// Divides what was paid in coins among blobs that would cost `full` each. Owned storage goes to
/// the first.
pub(crate) fn share_out(mut coins: U256, mut full: Vec<U256>) -> Vec<U256> {
    for share in full.iter_mut().rev() {
        *share = coins.min(*share);
        coins -= *share;
    }
    full
}

/// Marks the queue as idle if its task is dropped unfinished, as when its runtime shuts down.
struct Running {
    writer: Writer,
    is_finished: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.is_finished {
            *self.writer.waiting() = None;
        }
    }
}

impl Writer {
    pub(crate) fn new(account: Account) -> Self {
        Self { account, waiting: Arc::default() }
    }

    pub(crate) fn account(&self) -> &Account {
        &self.account
    }

    /// Registers up to [`Account::MAX_BATCH`] distinct blobs, all or none.
    pub(crate) async fn register(
        &self,
        orders: Vec<Order>,
        purchase: Purchase,
    ) -> Result<Vec<Paid>, Error> {
        self.submit(Call::Register(orders, purchase)).await
    }

    pub(crate) async fn certify(&self, certificates: Vec<Certificate>) -> Result<(), Error> {
        if certificates.is_empty() {
            return Ok(());
        }
        self.submit(Call::Certify(certificates)).await.map(drop)
    }

    /// Moves a registration's end, makes it permanent, or both. Returns the cost in coins.
    pub(crate) async fn extend(
        &self,
        own: Registration,
        end: Epoch,
        permanent: bool,
    ) -> Result<U256, Error> {
        Ok(self.submit(Call::Extend { own, end, permanent }).await?[0].cost)
    }

    fn waiting(&self) -> MutexGuard<'_, Option<VecDeque<Job>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A call whose caller has gone before its turn is not made. One that has begun is seen through.
    async fn submit(&self, call: Call) -> Result<Vec<Paid>, Error> {
        let (reply, answer) = oneshot::channel();
        let was_idle = {
            let mut waiting = self.waiting();
            let was_idle = waiting.is_none();
            waiting.get_or_insert_default().push_back(Job { call, reply });
            was_idle
        };
        if was_idle {
            tokio::spawn(Self::work(Running { writer: self.clone(), is_finished: false }));
        }
        answer.await.unwrap_or(Err(Error::Overtaken))
    }

    async fn work(mut running: Running) {
        while let Some(group) = running.writer.next_group() {
            // The next group may go once this one is in a block, while it waits for confirmations.
            let writer = running.writer.clone();
            let in_block = running.writer.account.chain().next_inclusion();
            tokio::select! {
                _ = tokio::spawn(async move { writer.send_group(group).await }) => {}
                () = in_block => {}
            }
        }
        // The queue is marked as idle already, and another task may have begun since.
        running.is_finished = true;
    }

    /// The oldest job, and those that can share its transaction. With none left, the queue is idle.
    fn next_group(&self) -> Option<Vec<Job>> {
        let mut waiting = self.waiting();
        let mut jobs = waiting.take()?;
        jobs.retain(|job| !job.reply.is_closed());
        let (mut group, mut rest) = (vec![jobs.pop_front()?], VecDeque::new());
        for job in jobs {
            match job.call.can_join(group.iter().map(|member| &member.call)) {
                true => group.push(job),
                false => rest.push_back(job),
            }
        }
        *waiting = Some(rest);
        Some(group)
    }

    async fn send_group(&self, group: Vec<Job>) {
        let mut left = vec![group];
        while let Some(mut jobs) = left.pop() {
            let merged = Call::merged(jobs.iter().map(|job| &job.call));
            match self.send(&merged).await {
                Err(Error::Chain(
                    ChainError::Reverted(_)
                    | ChainError::Rejected(_)
                    | ChainError::InsufficientFunds { .. },
                )) if jobs.len() > 1 => {
                    let later = jobs.split_off(jobs.len() / 2);
                    left.extend([later, jobs]);
                }
                Err(error) => {
                    jobs.into_iter().for_each(|job| drop(job.reply.send(Err(error.clone()))))
                }
                Ok(paid) => {
                    let mut paid = paid.into_iter();
                    for Job { call, reply } in jobs {
                        let _ = reply.send(Ok(paid.by_ref().take(call.len()).collect()));
                    }
                }
            }
        }
    }

    /// Sends one transaction. Its payment is planned again if the price or the wallet's storage has
    /// changed under it.
    async fn send(&self, call: &Call) -> Result<Vec<Paid>, Error> {
        if let Call::Certify(certificates) = call {
            return Ok(self.account.certify_all(certificates).await.map(|()| Vec::new())?);
        }
        let read_means = async || match call {
            Call::Register(_, Purchase { uses_storage: false, .. }) => {
                Ok((self.account.chain().clock().await?, Vec::new()))
            }
            _ => price_and_storage(&self.account).await,
        };
        let mut means = read_means().await?;
        for _ in 0..MAX_REPLANS {
            match self.pay(call, means.0, means.1.clone()).await {
                Err(refusal @ Error::Chain(ChainError::Reverted(_))) => {
                    let before = std::mem::replace(&mut means, read_means().await?);
                    if (before.0.price, &before.1) == (means.0.price, &means.1) {
                        return Err(refusal);
                    }
                }
                outcome => return outcome,
            }
        }
        Err(Error::Overtaken)
    }

    async fn pay(
        &self,
        call: &Call,
        clock: EpochState,
        mut owned: Vec<Resource>,
    ) -> Result<Vec<Paid>, Error> {
        let account = &self.account;
        let (orders, Purchase { epochs, permanent, anew_for, .. }) = match *call {
            Call::Register(ref orders, purchase) => (orders, purchase),
            Call::Extend { own, end, permanent } => {
                let size = Layout::new(account.chain().parameters().await?.shards, own.length)?
                    .stored_size();
                let payment = Payment::plan(&mut owned, clock.price, size, own.end_epoch..end);
                let paid = Paid { cost: payment.coins(), registration: None };
                return Ok(account
                    .extend(own.id, end, permanent, payment)
                    .await
                    .map(|()| vec![paid])?);
            }
            Call::Certify(_) => return Ok(Vec::new()),
        };
        let sizes = orders.iter().map(|order| order.layout.stored_size());
        let term = clock.epoch..Epoch(clock.epoch.0.saturating_add(epochs));
        let payment = Payment::plan(&mut owned, clock.price, sizes.clone().sum(), term);
        let costs =
            share_out(payment.coins(), sizes.map(|size| clock.cost(size, epochs)).collect());
        let blobs =
            Vec::from_iter(orders.iter().map(|order| (order.blob, order.layout.blob_len())));
        let registration = match anew_for {
            Some(owner) => {
                Some(account.register_anew(blobs[0], epochs, permanent, payment, owner).await?)
            }
            None => account.register(&blobs, epochs, permanent, payment).await.map(|()| None)?,
        };
        Ok(costs.into_iter().map(|cost| Paid { cost, registration }).collect())
    }
}
