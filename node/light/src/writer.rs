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
use futures::future::join_all;
use tokio::sync::oneshot;

use self::group::Call;
pub(crate) use self::group::{Order, Purchase};
use crate::Error;

/// The most storage resources that a payment looks through. Anyone can give a wallet more of them.
const MAX_RESOURCES: usize = 1024;
/// The most times that a payment is planned again, because another process with the same wallet has taken
/// the storage that it meant to use.
const MAX_REPLANS: usize = 100;

/// What a call has paid in coins for one blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Paid {
    pub(crate) cost: U256,
    /// The number of a registration that was made anew. Any other is the wallet's latest of its blob.
    pub(crate) registration: Option<RegistrationId>,
}

type Reply = Result<Vec<Paid>, Error>;

struct Job {
    call: Call,
    /// Gets an entry for each blob that the call has paid for.
    reply: oneshot::Sender<Reply>,
}

/// Clones share the queue.
#[derive(Clone)]
pub(crate) struct Writer {
    account: Account,
    /// This is `None` while no task is working through the queue.
    waiting: Arc<Mutex<Option<VecDeque<Job>>>>,
}

/// Reads the current price and the wallet's storage.
pub(crate) async fn price_and_storage(
    account: &Account,
) -> Result<(EpochState, Vec<Resource>), ChainError> {
    let chain = account.chain();
    tokio::try_join!(chain.clock(), chain.resources_of(account.address(), MAX_RESOURCES))
}

/// Divides what was paid in coins among blobs that would cost `full` each. Owned storage goes to
/// the first.
pub(crate) fn split_cost(mut coins: U256, mut full: Vec<U256>) -> Vec<U256> {
    for share in full.iter_mut().rev() {
        *share = coins.min(*share);
        coins -= *share;
    }
    full
}

/// Waits for the reply to a job. There is none if the queue's task was dropped, and the call may then be repeated.
async fn answer(reply: oneshot::Receiver<Reply>) -> Reply {
    reply.await.unwrap_or(Err(Error::Overtaken))
}

/// Whether a smaller group might succeed, since this failure may be due to one call or to their number.
fn may_succeed_apart(error: &Error) -> bool {
    // An estimate that runs out of gas is reverted by some servers and rejected by others.
    error.is_revert()
        || matches!(
            error,
            Error::Chain(ChainError::Rejected(_) | ChainError::InsufficientFunds { .. })
        )
}

/// Marks the queue as idle if its task is dropped unfinished, as when its runtime shuts down.
struct WorkerGuard {
    writer: Writer,
    is_finished: bool,
}

impl Drop for WorkerGuard {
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

    /// Each certificate is a call of its own, so one that the contract refuses keeps no other off the chain.
    pub(crate) async fn certify(&self, certificates: Vec<Certificate>) -> Result<(), Error> {
        let calls = certificates.into_iter().map(|certificate| Call::Certify(vec![certificate]));
        let results = join_all(self.enqueue(calls).into_iter().map(answer)).await;
        results.into_iter().try_for_each(|result| result.map(drop))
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

    async fn submit(&self, call: Call) -> Reply {
        answer(self.enqueue([call]).remove(0)).await
    }

    /// Queues all calls at once, so that they can share a transaction. A call is not made if its receiver is
    /// dropped before its turn, but one that has begun is finished.
    fn enqueue(&self, calls: impl IntoIterator<Item = Call>) -> Vec<oneshot::Receiver<Reply>> {
        let job = |call: Call| {
            let (reply, receiver) = oneshot::channel();
            (Job { call, reply }, receiver)
        };
        let (jobs, receivers): (Vec<Job>, _) = calls.into_iter().map(job).unzip();
        let mut waiting = self.waiting();
        let was_idle = waiting.is_none();
        waiting.get_or_insert_default().extend(jobs);
        drop(waiting);
        if was_idle {
            tokio::spawn(Self::work(WorkerGuard { writer: self.clone(), is_finished: false }));
        }
        receivers
    }

    async fn work(mut guard: WorkerGuard) {
        while let Some(group) = guard.writer.next_group() {
            // The next group may go once this one is in a block, while it waits for confirmations.
            let writer = guard.writer.clone();
            let in_block = guard.writer.account.chain().next_inclusion();
            tokio::select! {
                _ = tokio::spawn(async move { writer.send_group(group).await }) => {}
                () = in_block => {}
            }
        }
        // The queue is marked as idle already, and another task may have begun since.
        guard.is_finished = true;
    }

    /// Takes the oldest job, and those that can share its transaction. If there is none, the queue becomes idle.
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
                Err(error) if jobs.len() > 1 && may_succeed_apart(&error) => {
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

    /// Sends one transaction.
    async fn send(&self, call: &Call) -> Reply {
        match *call {
            Call::Register(ref orders, purchase) => {
                let pay = |state, owned| self.pay_for_blobs(orders, purchase, state, owned);
                self.with_replanning(purchase.uses_storage, pay).await
            }
            Call::Extend { own, end, permanent } => {
                let pay = |state, owned| self.pay_for_extension(own, end, permanent, state, owned);
                self.with_replanning(true, pay).await
            }
            Call::Certify(ref certificates) => {
                self.account.certify_all(certificates).await?;
                Ok(Vec::new())
            }
        }
    }

    /// Calls `pay` with the current price and the wallet's storage. If the contract refuses, and either has
    /// changed meanwhile, it calls it again.
    async fn with_replanning<F: Future<Output = Reply>>(
        &self,
        uses_storage: bool,
        pay: impl Fn(EpochState, Vec<Resource>) -> F,
    ) -> Reply {
        let read = || async move {
            match uses_storage {
                true => price_and_storage(&self.account).await,
                false => Ok((self.account.chain().clock().await?, Vec::new())),
            }
        };
        let (mut state, mut owned) = read().await?;
        for _ in 0..MAX_REPLANS {
            match pay(state, owned.clone()).await {
                Err(refusal) if refusal.is_revert() => {
                    let before = (state.price, owned);
                    (state, owned) = read().await?;
                    if (before.0, &before.1) == (state.price, &owned) {
                        return Err(refusal);
                    }
                }
                outcome => return outcome,
            }
        }
        Err(Error::Overtaken)
    }

    async fn pay_for_extension(
        &self,
        own: Registration,
        end: Epoch,
        permanent: bool,
        state: EpochState,
        mut owned: Vec<Resource>,
    ) -> Reply {
        let shards = self.account.chain().parameters().await?.shards;
        let size = Layout::new(shards, own.length)?.stored_size();
        let payment = Payment::plan(&mut owned, state.price, size, own.end_epoch..end);
        let paid = Paid { cost: payment.coins(), registration: None };
        self.account.extend(own.id, end, permanent, payment).await?;
        Ok(vec![paid])
    }

    async fn pay_for_blobs(
        &self,
        orders: &[Order],
        Purchase { epochs, permanent, anew_for, .. }: Purchase,
        state: EpochState,
        mut owned: Vec<Resource>,
    ) -> Reply {
        let sizes = Vec::from_iter(orders.iter().map(|order| order.layout.stored_size()));
        let term = state.epoch..Epoch(state.epoch.0.saturating_add(epochs));
        let payment = Payment::plan(&mut owned, state.price, sizes.iter().sum(), term);
        let full_costs = sizes.into_iter().map(|size| state.cost(size, epochs)).collect();
        let costs = split_cost(payment.coins(), full_costs);
        let blobs =
            Vec::from_iter(orders.iter().map(|order| (order.blob, order.layout.blob_len())));
        let account = &self.account;
        let registration = match anew_for {
            Some(owner) => {
                Some(account.register_anew(blobs[0], epochs, permanent, payment, owner).await?)
            }
            None => account.register(&blobs, epochs, permanent, payment).await.map(|()| None)?,
        };
        Ok(costs.into_iter().map(|cost| Paid { cost, registration }).collect())
    }
}
