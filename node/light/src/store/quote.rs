//! What a write would cost.

use std::slice;

use floe_chain::Registration;
use floe_codec::{BlobId, Encoding, Layout};
use floe_proto::{Epoch, U256};

use super::{ChainState, Outcome, Step, StoreOptions, Stored, distinct, with_repeats};
use crate::{
    Client, Error,
    writer::{plan_extension, plan_write, price_and_storage},
};

impl Client {
    /// What [`store_all`](Self::store_all) would return now for blobs of these IDs and lengths.
    /// It sends nothing.
    pub async fn quote(
        &self,
        blobs: &[(BlobId, u64)],
        options: StoreOptions,
    ) -> Result<Vec<Stored>, Error> {
        let account = self.account()?;
        self.check_term(options.epochs).await?;
        let shards = account.chain().parameters().await?.shards;
        let (clock, mut owned) = price_and_storage(account).await?;
        let end = Epoch(clock.epoch.0.saturating_add(options.epochs));
        let (blobs, places) = distinct(blobs, |blob| blob.0);
        let mut results: Vec<Stored> = Vec::new();
        for group in blobs.chunks(account.chain().rules().await?.max_batch) {
            let states =
                ChainState::of_all(account, group.iter().map(|blob| blob.0).collect(), options);
            let (mut new, mut extensions): (Vec<usize>, Vec<(usize, Registration)>) =
                Default::default();
            for (blob, state) in group.iter().zip(states.await?) {
                let step = state.next_step(end, options);
                let (outcome, paid_until) = match step {
                    Step::Register => (Outcome::Stored, None),
                    Step::Upload(own) => (Outcome::Stored, Some(own.end_epoch)),
                    Step::Extend(own) => (Outcome::Extended, Some(own.end_epoch)),
                    Step::Done(end) => (Outcome::AlreadyStored, Some(end)),
                };
                match step {
                    Step::Register => new.push(results.len()),
                    Step::Upload(own) | Step::Extend(own) => extensions.push((results.len(), own)),
                    Step::Done(_) => {}
                }
                results.push(Stored {
                    outcome,
                    end_epoch: end.max(paid_until.unwrap_or(end)),
                    cost: U256::ZERO,
                    stored_size: Layout::new(shards, blob.1)?.stored_size(),
                    shards_restored: 0,
                });
            }

            let sizes = Vec::from_iter(new.iter().map(|index| results[*index].stored_size));
            let (_, costs) = plan_write(&clock, &mut owned, &sizes, options.epochs);
            new.into_iter().zip(costs).for_each(|(index, cost)| results[index].cost = cost);
            for (index, own) in extensions {
                results[index].cost =
                    plan_extension(&clock, &mut owned, shards, slice::from_ref(&own), end)?
                        .0
                        .coins();
            }
        }
        Ok(with_repeats(&results, places))
    }

    /// Fails if the blobs together cost more than the client's limit, so that none of them is paid for. One blob
    /// takes one payment, which checks that by itself.
    pub(super) async fn check_cost(
        &self,
        blobs: &[Encoding],
        options: StoreOptions,
    ) -> Result<(), Error> {
        let budget = self.account()?.budget();
        if budget.is_limited() && blobs.len() > 1 {
            let sizes = Vec::from_iter(
                blobs.iter().map(|blob| (blob.id(), blob.metadata().layout().blob_len())),
            );
            let costs = self.quote(&sizes, options).await?.into_iter().map(|blob| blob.cost);
            budget.check(costs.fold(U256::ZERO, U256::saturating_add))?;
        }
        Ok(())
    }
}
