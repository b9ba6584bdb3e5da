//! A wallet's queue of transactions, which concurrent writes share.
//!
//! A wallet has one transaction under way at a time. What arrives meanwhile goes into the next one
//! together, so a write never waits for others while the wallet is idle. If the contract refuses a
//! group, its halves are tried apart, and so one write that fails does not fail the others. A call
//! that takes more gas or bytes than the chain allows is halved in the same way.

mod certify;
mod group;
mod payment;

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use floe_chain::{Account, Budget, ChainError, Observed, Registration, Revert, Rules};
use floe_p2p::Network;
use floe_proto::{Certificate, Committee, Epoch, RegistrationId, U256};
use futures::future::join_all;
use tokio::sync::oneshot;

use self::group::{Call, Extension};
pub(crate) use self::{
    group::{Order, Purchase},
    payment::{Market, plan_extension, plan_write, price_and_storage},
};
use crate::Error;

/// What a call has paid in coins for one blob.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Paid {
    pub(crate) cost: U256,
    /// The number of a registration that the call has made anew, or has certified. Any other new one is the
    /// wallet's latest of its blob.
    pub(crate) registration: Option<RegistrationId>,
}

/// For each blob, its payment, and the wallet's latest registration of it if that was read along with the
/// transaction.
type Reply = Result<Vec<(Paid, Option<Observed>)>, Error>;

struct Job {
    call: Call,
    /// What the caller may pay. Jobs that share a transaction may have different budgets.
    budget: Budget,
    rules: Rules,
    market: Option<Market>,
    /// Gets an entry for each blob that is done. Those are the call's first ones, and at least one.
    reply: oneshot::Sender<Reply>,
}

/// Clones share the queue.
#[derive(Clone)]
pub(crate) struct Writer {
    account: Account,
    network: Network,
    /// This is `None` while no task is working through the queue.
    waiting: Arc<Mutex<Option<VecDeque<Job>>>>,
    /// The groups that have reached a block or have failed.
    groups_sent: Arc<AtomicU64>,
    /// The market for the next write, if it was read before that began.
    early_market: Arc<Mutex<Option<Market>>>,
}

/// Waits for the reply to a job. There is none if the queue's task was dropped, and the call may then be repeated.
async fn answer(reply: oneshot::Receiver<Reply>) -> Reply {
    reply.await.unwrap_or(Err(Error::Overtaken))
}

/// Whether a smaller group might succeed, since this failure may be due to one call or to their number.
fn may_succeed_apart(error: &Error) -> bool {
    use ChainError::*;
    error.is_revert()
        || matches!(error, Error::Chain(Rejected(_) | InsufficientFunds { .. } | OverBudget { .. }))
}

/// Whether a transaction may have had too many bytes, or needed too much gas. Some servers reject an estimate
/// that runs out of gas, and others report a revert without a reason.
fn may_be_too_large(error: &Error) -> bool {
    let Error::Chain(error) = error else { return false };
    matches!(error, ChainError::Rejected(_))
        || matches!(
            error.revert(),
            Some(Revert::Other | Revert::FailedInBlock | Revert::BatchTooLarge)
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
    pub(crate) fn new(account: Account, network: Network) -> Self {
        Self {
            account,
            network,
            waiting: Arc::default(),
            groups_sent: Arc::default(),
            early_market: Arc::default(),
        }
    }

    /// A writer on the same queue, whose calls are paid out of another budget.
    pub(crate) fn with_budget(self, budget: Budget) -> Self {
        Self { account: self.account.with_budget(budget), ..self }
    }

    pub(crate) fn account(&self) -> &Account {
        &self.account
    }

    /// Registers distinct blobs, and gives `on_paid` the position and the payment of each as that is made.
    /// It may also give the wallet's latest registration of the blob, from just before or after the payment.
    pub(crate) async fn register(
        &self,
        orders: Vec<Order>,
        purchase: Purchase,
        market: Option<Market>,
        on_paid: impl FnMut(usize, Paid, Option<Observed>),
    ) -> Result<(), Error> {
        self.submit(Call::Register(orders, purchase), market, on_paid).await
    }

    /// Each certificate is a call of its own, so one that the contract refuses keeps no other off the chain.
    /// It comes with the length of its blob. Returns the registrations that these calls have certified.
    pub(crate) async fn certify(
        &self,
        certificates: Vec<(Certificate, u64)>,
        committee: &Arc<Committee>,
    ) -> Result<Vec<RegistrationId>, Error> {
        let rules = self.account.chain().rules().await?;
        let calls =
            certificates.into_iter().map(|signed| Call::Certify(vec![signed], committee.clone()));
        let results = join_all(self.enqueue(calls, rules, None).into_iter().map(answer)).await;
        let replies = results.into_iter().collect::<Result<Vec<_>, Error>>()?;
        Ok(replies.into_iter().flatten().filter_map(|(paid, _)| paid.registration).collect())
    }

    /// Moves the ends of distinct registrations on to `end`, makes them permanent, or both. Neighbours that end
    /// together share their transactions. `on_paid` gets the position and the payment of each.
    pub(crate) async fn extend(
        &self,
        all: &[Registration],
        end: Epoch,
        permanent: bool,
        mut on_paid: impl FnMut(usize, Paid),
    ) -> Result<(), Error> {
        let mut first = 0;
        for run in Vec::from_iter(all.chunk_by(|one, next| one.end_epoch == next.end_epoch)) {
            let from = run[0].end_epoch;
            let call = Call::Extend(run.to_vec(), Extension { from, to: end.max(from), permanent });
            self.submit(call, None, |index, paid, _| on_paid(first + index, paid)).await?;
            first += run.len();
        }
        Ok(())
    }

    /// Ends registrations of the wallet early.
    pub(crate) async fn delete(&self, mut all: Vec<Registration>) -> Result<(), Error> {
        // Neighbours that end together give back one resource, which takes less gas.
        all.sort_by_key(|own| own.end_epoch);
        self.submit(Call::Delete(all.iter().map(|own| own.id).collect()), None, |_, _, _| ()).await
    }

    fn waiting(&self) -> MutexGuard<'_, Option<VecDeque<Job>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes a call in as many transactions as it takes.
    async fn submit(
        &self,
        call: Call,
        mut market: Option<Market>,
        mut on_paid: impl FnMut(usize, Paid, Option<Observed>),
    ) -> Result<(), Error> {
        let rules = self.account.chain().rules().await?;
        let (mut done, mut most) = (0, call.max_len(rules));
        while done < call.len() {
            let part = call.slice(done..call.len().min(done + most));
            let payments = answer(self.enqueue([part], rules, market.take()).remove(0)).await?;
            // If the chain took only some, it won't take more the next time.
            most = payments.len();
            (done..).zip(payments).for_each(|(index, (paid, seen))| on_paid(index, paid, seen));
            done += most;
        }
        Ok(())
    }

    /// Queues all calls at once, so that they can share a transaction. A call is not made if its receiver is
    /// dropped before its turn, but one that has begun is finished.
    fn enqueue(
        &self,
        calls: impl IntoIterator<Item = Call>,
        rules: Rules,
        mut market: Option<Market>,
    ) -> Vec<oneshot::Receiver<Reply>> {
        let job = |call: Call| {
            let (reply, receiver) = oneshot::channel();
            let budget = self.account.budget().clone();
            (Job { call, budget, rules, market: market.take(), reply }, receiver)
        };
        let (jobs, receivers): (Vec<Job>, _) = calls.into_iter().map(job).unzip();
        let mut waiting = self.waiting();
        let was_idle = waiting.is_none();
        waiting.get_or_insert_default().extend(jobs);
        drop(waiting);
        if was_idle {
            // The task sends everyone's jobs, so it must not be held to the budget of the first.
            let writer = self.clone().with_budget(Budget::default());
            tokio::spawn(Self::work(WorkerGuard { writer, is_finished: false }));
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
            guard.writer.groups_sent.fetch_add(1, Relaxed);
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
            match job.call.can_join(group.iter().map(|member| &member.call), job.rules) {
                true => group.push(job),
                false => rest.push_back(job),
            }
        }
        *waiting = Some(rest);
        Some(group)
    }

    async fn send_group(&self, mut group: Vec<Job>) {
        let mut market = group[0].market.take().filter(|market| self.is_current(market));
        let mut left = vec![group];
        while let Some(mut jobs) = left.pop() {
            match self.send(&jobs, market.take()).await {
                Err(error) if jobs.len() > 1 && may_succeed_apart(&error) => {
                    let later = jobs.split_off(jobs.len() / 2);
                    left.extend([later, jobs]);
                }
                Err(error) if jobs[0].call.len() > 1 && may_be_too_large(&error) => {
                    jobs[0].call = jobs[0].call.slice(0..jobs[0].call.len() / 2);
                    left.push(jobs);
                }
                Err(error) => {
                    jobs.into_iter().for_each(|job| drop(job.reply.send(Err(error.clone()))))
                }
                Ok(paid) => {
                    let mut paid = paid.into_iter();
                    for Job { call, reply, .. } in jobs {
                        let _ = reply.send(Ok(paid.by_ref().take(call.len()).collect()));
                    }
                }
            }
        }
    }

    /// Sends one transaction for all of these jobs, and returns an entry for each of their blobs.
    async fn send(&self, jobs: &[Job], market: Option<Market>) -> Reply {
        let call = Call::merged(jobs.iter().map(|job| &job.call));
        match &call {
            Call::Register(orders, purchase) => {
                self.pay_for_blobs(jobs, orders, *purchase, market).await
            }
            Call::Extend(all, extension) => self.pay_for_extension(jobs, all, *extension).await,
            Call::Certify(certificates, committee) => {
                let certified = self.certify_together(certificates, committee).await?;
                let entry = |(signed, _): &(Certificate, u64)| {
                    let registration =
                        Some(signed.registration).filter(|own| certified.contains(own));
                    (Paid { cost: U256::ZERO, registration }, None)
                };
                Ok(certificates.iter().map(entry).collect())
            }
            Call::Delete(all) => {
                self.account.delete_all(all).await?;
                Ok(vec![(Paid::default(), None); all.len()])
            }
        }
    }
}
