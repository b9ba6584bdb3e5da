//! Making blobs that are stored already last for a term, without having their bytes.

use floe_chain::Registration;
use floe_codec::{BlobId, Check, Layout};
use floe_proto::{Epoch, U256};

use super::{ChainState, Outcome, Step, StoreOptions, Stored};
use crate::{Client, Error, Progress};

impl Client {
    /// Does for the blobs with these IDs and lengths what [`Self::store_all`] would, but for the audit. One that the
    /// wallet has no registration of is downloaded and stored.
    pub(crate) async fn keep(
        &self,
        blobs: &[(BlobId, u64)],
        options: StoreOptions,
    ) -> Result<Vec<Stored>, Error> {
        let (account, chain) = (self.account()?, self.chain()?);
        let (parameters, clock) = tokio::try_join!(chain.parameters(), chain.clock())?;
        let end = Epoch(clock.epoch.0.saturating_add(options.epochs));
        let (mut results, mut short): (Vec<Stored>, Vec<(usize, Registration)>) =
            Default::default();
        for group in blobs.chunks(parameters.rules.max_batch) {
            let states =
                ChainState::of_all(account, group.iter().map(|blob| blob.0).collect(), options)
                    .await?;
            for (&(id, len), state) in group.iter().zip(states) {
                let (outcome, end_epoch) = match state.next_step(end, options) {
                    Step::Done(end) => (Outcome::AlreadyStored, end),
                    Step::Extend(own) => {
                        short.push((results.len(), own));
                        (Outcome::Extended, end.max(own.end_epoch))
                    }
                    Step::Register | Step::Upload(_) => {
                        let blob = self.encode(self.download(id, Check::Default).await?).await?;
                        if blob.id() != id {
                            return Err(Error::Inconsistent(id));
                        }
                        results.push(self.store(&blob, options).await?);
                        continue;
                    }
                };
                let stored_size = Layout::new(parameters.shards, len)?.stored_size();
                results.push(Stored {
                    outcome,
                    end_epoch,
                    cost: U256::ZERO,
                    stored_size,
                    shards_restored: 0,
                });
            }
        }
        (self.progress)(Progress::Paying);
        short.sort_by_key(|(_, own)| own.end_epoch);
        let (positions, all): (Vec<usize>, Vec<Registration>) = short.into_iter().unzip();
        self.writer()?
            .extend(&all, end, options.permanent, |index, paid| {
                results[positions[index]].cost += paid.cost
            })
            .await?;
        Ok(results)
    }
}
