//! What a write would cost.

use floe_chain::{Account, Payment};
use floe_codec::{BlobId, Layout};
use floe_proto::{Epoch, U256};

use super::{ChainState, Outcome, Step, StoreOptions, Stored, distinct, with_repeats};
use crate::{
    Client, Error,
    writer::{price_and_storage, split_cost},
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
        for group in blobs.chunks(Account::MAX_BATCH) {
            let states =
                ChainState::of_all(account, group.iter().map(|blob| blob.0).collect(), options);
            let (mut new, mut extensions): (Vec<usize>, Vec<(usize, Epoch)>) = Default::default();
            for (blob, state) in group.iter().zip(states.await?) {
                let (outcome, paid_until) = match state.next_step(end, options) {
                    Step::Register => (Outcome::Stored, None),
                    Step::Upload(own) => (Outcome::Stored, Some(own.end_epoch)),
                    Step::Extend(own) => (Outcome::Extended, Some(own.end_epoch)),
                    Step::Done(end) => (Outcome::AlreadyStored, Some(end)),
                };
                match paid_until {
                    None => new.push(results.len()),
                    Some(from) => extensions.push((results.len(), from)),
                }
                results.push(Stored {
                    outcome,
                    end_epoch: end.max(paid_until.unwrap_or(end)),
                    cost: U256::ZERO,
                    stored_size: Layout::new(shards, blob.1)?.stored_size(),
                    shards_restored: 0,
                });
            }

            let sizes = new.iter().map(|index| results[*index].stored_size);
            let payment =
                Payment::plan(&mut owned, clock.price, sizes.clone().sum(), clock.epoch..end);
            let full = sizes.map(|size| clock.cost(size, options.epochs)).collect();
            for (index, cost) in new.into_iter().zip(split_cost(payment.coins(), full)) {
                results[index].cost = cost;
            }
            for (index, from) in extensions {
                let size = results[index].stored_size;
                results[index].cost =
                    Payment::plan(&mut owned, clock.price, size, from..end).coins();
            }
        }
        Ok(with_repeats(&results, places))
    }
}
