//! Making terms longer, for single blobs and for all blobs of a large file or a folder.

use std::collections::BTreeSet;

use floe_chain::{BlobState, Registration};
use floe_codec::{AnyId, BlobId, Layout};
use floe_proto::{Epoch, RegistrationId, U256};
use futures::{StreamExt as _, TryStreamExt as _, stream};

use crate::{
    Client, Error, Outcome, Stored,
    objects::CONCURRENT_LOOKUPS,
    writer::{plan_extension, price_and_storage},
};

impl Client {
    /// Adds `epochs` to the wallet's term for a blob, out of its own storage first. Of several
    /// registrations it takes the one that lasts longest.
    pub async fn extend(&self, id: BlobId, epochs: u32) -> Result<Stored, Error> {
        let own = self.longest_registration(id).await?;
        let extended = self.check_extension(own, epochs).await?;
        Ok(Stored { cost: self.extend_to(&[own], extended.end_epoch).await?, ..extended })
    }

    /// Adds `epochs` to the wallet's term for all blobs of an ID. The cost is for all of them.
    pub async fn extend_all(&self, id: &AnyId, epochs: u32) -> Result<Stored, Error> {
        self.extend_with_parts(self.longest_registration(id.blob()).await?, id, epochs, false).await
    }

    /// Adds `epochs` to one registration, which may be any wallet's. If it is this wallet's and a
    /// manifest, the parts are extended with it.
    pub async fn extend_registration(
        &self,
        id: RegistrationId,
        epochs: u32,
    ) -> Result<Stored, Error> {
        let chosen = self.registration(id).await?;
        self.extend_with_parts(chosen, &self.full_id(&chosen).await?, epochs, false).await
    }

    /// Adds `epochs` to a registration of `id` and, if it is the wallet's, to the parts. A dry run only works
    /// out the result.
    #[doc(hidden)]
    pub async fn extend_with_parts(
        &self,
        chosen: Registration,
        id: &AnyId,
        epochs: u32,
        is_dry_run: bool,
    ) -> Result<Stored, Error> {
        let extended = self.check_extension(chosen, epochs).await?;
        let (end, mut all, mut manifest) = (extended.end_epoch, Vec::new(), None);
        if chosen.owner == self.account()?.address() {
            let (first, id) = self.resolve_own(id).await?;
            if first.state == BlobState::Certified {
                // This fails for a file that has lost a part, and so nothing is paid for that.
                all = self.ending_before(self.parts_of(&id).await?, end).await?;
            }
            manifest = Some(id);
        }
        // The manifest goes last, so that repeating a call that has failed halfway gives the same end.
        all.push(chosen);
        if is_dry_run {
            return Ok(Stored { cost: self.quote_extension(&all, end).await?, ..extended });
        } else if let Some(id) = manifest {
            self.mark(chosen, &id).await?;
        }
        Ok(Stored { cost: self.extend_to(&all, end).await?, ..extended })
    }

    /// Fails unless a registration can get `epochs` more, and returns the result without its cost.
    async fn check_extension(&self, own: Registration, epochs: u32) -> Result<Stored, Error> {
        let chain = self.account()?.chain();
        let (parameters, clock) = tokio::try_join!(chain.parameters(), chain.clock())?;
        let end_epoch = Epoch(own.end_epoch.0.saturating_add(epochs));
        if own.state != BlobState::Certified {
            return Err(Error::NotFound { id: own.blob, state: own.state });
        } else if epochs == 0 || end_epoch.0.saturating_sub(clock.epoch.0) > parameters.max_epochs {
            return Err(Error::BadTerm { max: parameters.max_epochs });
        }
        let stored_size = Layout::new(parameters.shards, own.length)?.stored_size();
        Ok(Stored {
            outcome: Outcome::Extended,
            end_epoch,
            cost: U256::ZERO,
            stored_size,
            shards_restored: 0,
        })
    }

    /// The wallet's longest registration of each of these blobs, if that ends before `end`. They come in the
    /// order of their ends.
    pub(crate) async fn ending_before(
        &self,
        blobs: Vec<BlobId>,
        end: Epoch,
    ) -> Result<Vec<Registration>, Error> {
        let mut short: Vec<Registration> = Vec::new();
        let lookups =
            stream::iter(BTreeSet::from_iter(blobs)).map(|blob| self.longest_registration(blob));
        let mut lookups = lookups.buffered(CONCURRENT_LOOKUPS);
        while let Some(own) = lookups.try_next().await? {
            match own {
                own if own.end_epoch >= end => {}
                own if own.state == BlobState::Certified => short.push(own),
                own => return Err(Error::NotFound { id: own.blob, state: own.state }),
            }
        }
        short.sort_by_key(|own| own.end_epoch);
        Ok(short)
    }

    /// What [`Self::extend_to`] would cost now.
    #[doc(hidden)]
    pub async fn quote_extension(&self, all: &[Registration], end: Epoch) -> Result<U256, Error> {
        let account = self.account()?;
        let parameters = account.chain().parameters().await?;
        let ((clock, mut owned), mut cost) = (price_and_storage(account).await?, U256::ZERO);
        let runs = all.chunk_by(|one, next| one.end_epoch == next.end_epoch);
        for batch in runs.flat_map(|run| run.chunks(parameters.rules.max_changes())) {
            let (payment, _) = plan_extension(&clock, &mut owned, parameters.shards, batch, end)?;
            cost = cost.saturating_add(payment.coins());
        }
        Ok(cost)
    }

    /// Moves the ends of distinct registrations on to `end`, in their order, and returns the cost. If that is
    /// above the client's limit, it pays for none of them.
    #[doc(hidden)]
    pub async fn extend_to(&self, all: &[Registration], end: Epoch) -> Result<U256, Error> {
        let (writer, mut cost) = (self.writer()?, U256::ZERO);
        if writer.account().budget().is_limited() && all.len() > 1 {
            writer.account().budget().check(self.quote_extension(all, end).await?)?;
        }
        writer.extend(all, end, false, |_, paid| cost += paid.cost).await?;
        Ok(cost)
    }
}
