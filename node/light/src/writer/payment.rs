//! Working out what a transaction pays with storage and with coins, and keeping each caller within its budget.

use std::{
    ops::Range,
    sync::{PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use floe_chain::{
    Account, ChainError, EpochState, Observed, Payment, Registration, Reservation, Resource,
};
use floe_codec::{BlobId, Layout, ShardCount};
use floe_proto::{Epoch, RegistrationId, U256};
use tokio::time::Instant;

use super::{Extension, Job, Order, Paid, Purchase, Reply, Writer};
use crate::Error;

/// The most storage resources that a payment looks through. Anyone can give a wallet more of them.
const MAX_RESOURCES: usize = 1024;
/// The most times that a payment is planned again, because another process with the same wallet has taken
/// the storage that it meant to use.
const MAX_REPLANS: usize = 100;

/// How long a price that was read ahead may be used for a first plan.
const MAX_PRICE_AGE: Duration = Duration::from_secs(2);

/// The price and the wallet's storage, as they were read ahead of a payment.
pub(crate) struct Market {
    state: EpochState,
    owned: Vec<Resource>,
    /// When the read began, and how many groups the writer had sent by then.
    read_at: (Instant, u64),
}

/// What a transaction has made known about its registrations.
#[derive(Default)]
struct Made {
    /// The number of a registration that was made anew.
    number: Option<RegistrationId>,
    seen: Option<Vec<Observed>>,
}

/// A payment, and each blob's part of its coins.
type Plan = (Payment, Vec<U256>);

/// Reads the current price and the wallet's storage.
pub(crate) async fn price_and_storage(
    account: &Account,
) -> Result<(EpochState, Vec<Resource>), ChainError> {
    let chain = account.chain();
    tokio::try_join!(chain.clock(), chain.resources_of(account.address(), MAX_RESOURCES))
}

/// Plans the payment for keeping blobs of these stored sizes during `term`. Owned storage goes to the first.
fn plan_storage(
    state: &EpochState,
    owned: &mut Vec<Resource>,
    sizes: &[u64],
    term: Range<Epoch>,
) -> Plan {
    let epochs = term.end.0.saturating_sub(term.start.0);
    let payment = Payment::plan(owned, state.price, sizes.iter().sum(), term);
    let (mut coins, mut costs) = (payment.coins(), vec![U256::ZERO; sizes.len()]);
    for (cost, size) in costs.iter_mut().zip(sizes).rev() {
        *cost = coins.min(state.cost(*size, epochs));
        coins -= *cost;
    }
    (payment, costs)
}

/// Plans the payment for registering blobs of these stored sizes, and leaves in `owned` what it does not use.
pub(crate) fn plan_write(
    state: &EpochState,
    owned: &mut Vec<Resource>,
    sizes: &[u64],
    epochs: u32,
) -> Plan {
    let term = state.epoch..Epoch(state.epoch.0.saturating_add(epochs));
    let (payment, costs) = plan_storage(state, owned, sizes, term);
    let with_fee = |(cost, size): (U256, &u64)| cost.saturating_add(state.write_cost(*size));
    (
        payment.with_fee(state.write_cost(sizes.iter().sum())),
        costs.into_iter().zip(sizes).map(with_fee).collect(),
    )
}

/// Like [`plan_write`], for extending registrations that end together until `end`.
pub(crate) fn plan_extension(
    state: &EpochState,
    owned: &mut Vec<Resource>,
    shards: ShardCount,
    all: &[Registration],
    end: Epoch,
) -> Result<Plan, Error> {
    let size =
        |own: &Registration| Layout::new(shards, own.length).map(|layout| layout.stored_size());
    let sizes: Vec<u64> = all.iter().map(size).collect::<Result<_, _>>()?;
    Ok(plan_storage(state, owned, &sizes, all.first().map_or(end, |own| own.end_epoch)..end))
}

/// Each blob with its length, and each one's stored size.
fn lengths_and_sizes(orders: &[Order]) -> (Vec<(BlobId, u64)>, Vec<u64>) {
    let entry = |Order { blob, layout }: &Order| ((*blob, layout.blob_len()), layout.stored_size());
    orders.iter().map(entry).unzip()
}

/// Sets each job's part of `costs` aside in its budget.
fn reserve(jobs: &[Job], costs: &[U256]) -> Result<Vec<Reservation>, ChainError> {
    let mut costs = costs.iter().copied();
    let reserve = |job: &Job| {
        job.budget
            .reserve(costs.by_ref().take(job.call.len()).fold(U256::ZERO, U256::saturating_add))
    };
    jobs.iter().map(reserve).collect()
}

impl Writer {
    /// Reads what a payment will need, so that this can share a round trip with the caller's other reads. It
    /// returns `None` while a transaction is under way, which would outdate the answer, or if a read fails.
    pub(crate) async fn read_market(&self) -> Option<Market> {
        let read_at = (Instant::now(), self.groups_sent.load(Relaxed));
        if self.waiting().is_some() {
            return None;
        }
        let read = tokio::try_join!(price_and_storage(&self.account), self.account.look_up_nonce());
        read.ok().map(|((state, owned), ())| Market { state, owned, read_at })
    }

    /// Reads the market before the blobs are known, for [`Self::prepare_payment`].
    pub(crate) async fn read_market_early(&self) {
        let market = self.read_market().await;
        *self.early_market.lock().unwrap_or_else(PoisonError::into_inner) = market;
    }

    /// Gets as far towards registering blobs as one round trip allows, while the caller finds out whether
    /// they need that. With a market that was read early, it simulates the registration.
    pub(crate) async fn prepare_payment(
        &self,
        orders: &[Order],
        epochs: u32,
        permanent: bool,
    ) -> Option<Market> {
        let early = self.early_market.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Some(market) = early.filter(|market| self.is_current(market)) else {
            return self.read_market().await;
        };
        let (blobs, sizes) = lengths_and_sizes(orders);
        let (payment, _) = plan_write(&market.state, &mut market.owned.clone(), &sizes, epochs);
        self.account.simulate_register(&blobs, epochs, permanent, &payment).await;
        Some(market)
    }

    /// Whether it is recent, and no transaction of this writer can have changed the wallet's storage since.
    pub(super) fn is_current(&self, market: &Market) -> bool {
        let (time, groups_sent) = market.read_at;
        time.elapsed() < MAX_PRICE_AGE && groups_sent == self.groups_sent.load(Relaxed)
    }

    pub(super) async fn pay_for_blobs(
        &self,
        jobs: &[Job],
        orders: &[Order],
        purchase: Purchase,
        market: Option<Market>,
    ) -> Reply {
        let (account, Purchase { epochs, permanent, uses_storage, anew_for }) =
            (&self.account, purchase);
        let (blobs, sizes) = &lengths_and_sizes(orders);
        let plan = |state: &EpochState, owned: &mut Vec<Resource>| {
            Ok(plan_write(state, owned, sizes, epochs))
        };
        let send = |payment: Payment| async move {
            match anew_for {
                Some(owner) => account
                    .register_anew(blobs[0], epochs, permanent, payment, owner)
                    .await
                    .map(|number| Made { number: Some(number), seen: None }),
                None => account
                    .register_and_observe(blobs, epochs, permanent, payment)
                    .await
                    .map(|seen| Made { number: None, seen }),
            }
        };
        self.pay(jobs, uses_storage, market, plan, send).await
    }

    pub(super) async fn pay_for_extension(
        &self,
        jobs: &[Job],
        all: &[Registration],
        extension: Extension,
    ) -> Reply {
        let (shards, Extension { to, permanent, .. }) =
            (self.account.chain().parameters().await?.shards, extension);
        let numbers = &Vec::from_iter(all.iter().map(|own| own.id));
        let plan = |state: &EpochState, owned: &mut Vec<Resource>| {
            plan_extension(state, owned, shards, all, to)
        };
        let send = |payment: Payment| async move {
            self.account.extend_all(numbers, to, permanent, payment).await.map(|()| Made::default())
        };
        self.pay(jobs, true, None, plan, send).await
    }

    /// Plans a payment with the current prices and the wallet's storage, and sends it. If the contract refuses,
    /// and any of those has changed meanwhile, it plans again. Every plan must fit the budgets.
    async fn pay<F: Future<Output = Result<Made, ChainError>>>(
        &self,
        jobs: &[Job],
        uses_storage: bool,
        market: Option<Market>,
        plan: impl Fn(&EpochState, &mut Vec<Resource>) -> Result<Plan, Error>,
        send: impl Fn(Payment) -> F,
    ) -> Reply {
        let read = || async move {
            match uses_storage {
                true => price_and_storage(&self.account).await,
                false => Ok((self.account.chain().clock().await?, Vec::new())),
            }
        };
        let (mut state, mut owned) = match market {
            Some(Market { state, owned, .. }) => {
                (state, if uses_storage { owned } else { Vec::new() })
            }
            None => read().await?,
        };
        for _ in 0..MAX_REPLANS {
            let (payment, costs) = plan(&state, &mut owned.clone())?;
            let reservations = reserve(jobs, &costs)?;
            let outcome = send(payment).await;
            reservations.into_iter().for_each(|reservation| reservation.settle(&outcome));
            match outcome {
                Ok(Made { number, seen }) => {
                    let mut seen = seen.into_iter().flatten();
                    let paid = |cost| (Paid { cost, registration: number }, seen.next());
                    return Ok(costs.into_iter().map(paid).collect());
                }
                Err(refusal) if refusal.revert().is_some() => {
                    let before = (state.price, state.write_fee, owned);
                    (state, owned) = read().await?;
                    if (before.0, before.1, &before.2) == (state.price, state.write_fee, &owned) {
                        return Err(refusal.into());
                    }
                }
                Err(error) => return Err(error.into()),
            }
        }
        Err(Error::Overtaken)
    }
}
